"""The pairs of views that an encoder learns to take as alike."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from wiremill.analysis.embeddings.blocks import Block, Segmented
from wiremill.errors import WiremillError
from wiremill.volumes.grid import Grid

_CHUNK = (192, 192, 192)  # of the encoder's voxels: wide enough for most pairs
_HELD, _STAY = 12, 400  # blocks in memory, and the steps for which one of a large volume stays
_SPACING = 150  # nm between the nodes that are drawn from
_SHIFT = 4  # voxels by which a view may miss its node
_CONTRAST, _BRIGHTNESS, _NOISE = 1.4, 0.3, 0.3  # the most, in deviations of the image


class _Part(NamedTuple):
    """A cell within one block, where it has `label` and so many `nodes`."""

    block: Block
    label: int
    nodes: int


class Pairs:
    """Draws pairs from all chunks of `volumes`, or from a few that change as the steps go on."""

    def __init__(self, volumes: Sequence[Segmented], reach: float, seed: int) -> None:
        self._volumes, self._reach, self._seed = volumes, reach, seed
        self._grids = [Grid.even(volume.scaling.target, _CHUNK, (1, 1, 1)) for volume in volumes]
        self._firsts = np.cumsum([0, *map(len, self._grids)])
        self._block = lru_cache(maxsize=_HELD + 2)(self._read)

    def draw(self, step: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """Two views each of up to `count` different cells, as (2, cell, channel, z, y, x)."""
        cells: dict[tuple[int, int], list[_Part]] = {}
        for volume, block in map(self._block, self._chunks(step)):
            labels, counts = np.unique(block.nodes["label"], return_counts=True)
            for label, nodes in zip(labels, counts, strict=True):
                cells.setdefault((volume, block.ids[label]), []).append(_Part(block, label, nodes))
        if len(cells) < 2:
            raise WiremillError(
                "the labels have fewer than two cells where training looked; "
                "give each volume a bbox that is full of tissue"
            )
        parts = list(cells.values())
        sizes = np.array([sum(part.nodes for part in cell) for cell in parts])
        chosen = rng.choice(len(parts), min(count, len(parts)), False, sizes / sizes.sum())
        return np.stack([self._pair(parts[n], rng) for n in chosen], 1)

    def _chunks(self, step: int) -> list[int]:
        if (count := int(self._firsts[-1])) <= _HELD:
            return list(range(count))
        turns = range(first := step * _HELD // _STAY, first + _HELD)
        return sorted({int(np.random.default_rng([self._seed, n]).integers(count)) for n in turns})

    def _read(self, chunk: int) -> tuple[int, Block]:
        volume = int(np.searchsorted(self._firsts, chunk, "right")) - 1
        box = self._grids[volume].box(chunk - int(self._firsts[volume]))
        return volume, self._volumes[volume].block(box, _SPACING, _SHIFT)

    def _pair(self, parts: list[_Part], rng: np.random.Generator) -> np.ndarray:
        """Two views of one cell, around nodes within reach of each other in one of its `parts`."""
        sizes, some = np.array([part.nodes for part in parts]), self._volumes[0]
        block, label, _ = parts[rng.choice(len(parts), p=sizes / sizes.sum())]
        nodes = block.nodes["voxel"][block.nodes["label"] == label]
        first = rng.choice(nodes)
        near = np.linalg.norm((nodes - first) * some.voxel, axis=1) <= self._reach
        centres = np.stack([first, rng.choice(nodes[near])])
        centres += rng.integers(-_SHIFT, _SHIFT + 1, (2, 3))
        views = (block.view(label, centre, some.encoder.view) for centre in centres)
        return np.stack([augmented(view, rng) for view in views])


def augmented(view: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`view` in any of a cube's 48 orientations, with other contrast, brightness and noise."""
    mask, image = view
    inside = np.nonzero(mask)
    noise = rng.normal(0, rng.uniform(0, _NOISE), len(inside[0]))
    gain = _CONTRAST ** rng.uniform(-1, 1)
    image[inside] = image[inside] * gain + rng.uniform(-1, 1) * _BRIGHTNESS + noise
    flipped = np.flip(view, tuple(1 + np.flatnonzero(rng.integers(2, size=3))))
    return flipped.transpose(0, *1 + rng.permutation(3))
