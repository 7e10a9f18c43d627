"""Resegmenter whether two segments are one cell, by flooding each again where they meet.

This is the agglomeration of Januszewski et al. 2018. Labels are (z, y, x), points are z, y, x in
voxels, and resolutions are in nm.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from wiremill.segmentation.ffn.flood_filling import Canvas, Flood
from wiremill.segmentation.settings import Criteria
from wiremill.volumes.box import Box, Resolution, flip, triple
from wiremill.volumes.rows import Rows, concatenate, fold, group_starts, take

# Two floods must agree, so each can be bolder than one that stands alone.
_BOLD = {"reconnect": True, "first_views": 5, "move_threshold": 0.6, "segment_threshold": 0.501}
_NEAR = (5, 25, 25)  # voxels about a contact, in which seeds may be
_DEEP_ENOUGH = 6  # pixels from its segment's outline, beyond which a seed is no safer
_DISTANCE_COST = 0.35  # pixels of that depth for each pixel from the contact


class Trial(NamedTuple):
    """The shares of segments A and B that the floods A* and B* recover, and how they agree."""

    aa: float = 0
    ab: float = 0  # of B, by A*
    ba: float = 0
    bb: float = 0
    deleted: float = 0  # the lesser share of a flood that it was once sure of, and then dropped
    jaccard: float = 0

    def joins(self, criteria: Criteria) -> bool:
        return (
            min(self[:4]) >= criteria.recovered
            and self.deleted <= criteria.deleted
            and self.jaccard >= criteria.jaccard
        )


def decision_points(labels: np.ndarray, levels: np.ndarray) -> Rows:
    """A row for each pair of labels `a` < `b` that touch, from the (3, z, y, x) edges' `levels`.

    It has their edges' `count` and `mean` level, and the `voxel` and `channel` of the middle one.
    """
    parts = []
    for channel, axis in enumerate((2, 1, 0)):
        before = np.roll(labels, 1, axis)
        np.moveaxis(before, axis, 0)[0] = 0
        at = np.nonzero((labels != before) & (labels != 0) & (before != 0))
        ends = np.sort([labels[at], before[at]], 0)
        rows = {"a": ends[0], "b": ends[1], "voxel": np.transpose(at), "level": levels[channel][at]}
        parts.append(rows | {"channel": np.full(len(ends[0]), channel, np.uint8)})
    edges = concatenate(parts)
    edges = take(edges, np.lexsort([edges["b"], edges["a"]]))
    starts = group_starts(edges["a"], edges["b"])
    counts = np.diff(starts, append=len(edges["a"]))
    middles = np.add.reduceat(edges["voxel"], starts) / counts[:, None]
    away = np.square(edges["voxel"] - middles.repeat(counts, 0)).sum(1)
    means = np.add.reduceat(edges.pop("level").astype(float), starts) / counts
    nearest = fold(take(edges, np.argsort(away, kind="stable")), ("a", "b"), {})
    return nearest | {"count": counts, "mean": means}


class Resegmenter:
    """Floods near given points, on a canvas whose segments are `labels`."""

    def __init__(
        self, canvas: Canvas, labels: np.ndarray, criteria: Criteria, resolution: Resolution
    ) -> None:
        self._canvas = replace(canvas, settings=canvas.settings.model_copy(update=_BOLD))
        self._labels, self._criteria, self._resolution = labels, criteria, resolution
        self._shape = triple(2 * n + 1 for n in flip(criteria.radius))

    def pairs(self, pairs: Rows) -> Iterator[Trial]:
        """The trial of each pair of labels `a` and `b` that meet at a `voxel`.

        B is flooded only if A's flood could join the two.
        """
        listed = list(zip(pairs["a"], pairs["b"], pairs["voxel"], strict=True))
        count = 8 * self._canvas.settings.batch_size
        for first in range(0, len(listed), count):
            ends = listed[first : first + count]
            floods = [(self._start(a, point), self._start(b, point)) for a, b, point in ends]
            self._run(one for one, _ in floods)
            cores = [self._cores(end[:2], both) for end, both in zip(ends, floods, strict=True)]
            self._run(
                other
                for (one, other), both in zip(floods, cores, strict=True)
                if both and one.mask(one.box)[both[1]].mean() >= self._criteria.recovered
            )
            yield from map(_trial, floods, cores)

    def endpoints(self, ends: Sequence[tuple[int, np.ndarray]]) -> set[tuple[int, int]]:
        """The pairs in which a flood from one of the (label, point) `ends` of each covers both."""
        claims, least = set(), self._criteria.endpoints
        for flood in self._canvas.run(self._start(*end) for end in ends):
            local = self._labels[flood.box.within(self._canvas.box)]
            sizes = np.bincount(local.ravel())
            shares = np.bincount(local[flood.mask(flood.box)], minlength=len(sizes)) / sizes.clip(1)
            if shares[label := self._labels[flood.seed]] >= least:
                claims |= {(int(label), int(other)) for other in np.flatnonzero(shares >= least)}
        return {(a, b) for a, b in claims if 0 < a < b and (b, a) in claims}

    def _run(self, floods: Iterable[Flood]) -> None:
        for _ in self._canvas.run(floods):
            pass

    def _start(self, label: int, point: np.ndarray) -> Flood:
        """A flood that starts deep inside the segment `label`, but near `point`."""
        box = Box.around(point, self._shape) & self._canvas.box
        near = Box.around(point, _NEAR) & box
        inside = self._labels[near.within(self._canvas.box)] == label
        padded = np.pad(inside, [(0, 0), (1, 1), (1, 1)])
        depth = ndimage.distance_transform_edt(padded, (1e3, 1, 1))[:, 1:-1, 1:-1]  # in y and x
        if not depth.any():  # it is too small to show at the net's voxel size
            return self._canvas.start(triple(point), box)
        voxels = np.argwhere(depth) + near.start
        away = np.linalg.norm((voxels - point) * self._resolution, axis=1) / self._resolution[2]
        merit = depth[depth > 0].clip(0, _DEEP_ENOUGH) - _DISTANCE_COST * away
        return self._canvas.start(triple(voxels[merit.argmax()]), box)

    def _cores(self, labels: Sequence[int], floods: Sequence[Flood]) -> list[np.ndarray]:
        """The masks of both segments' cores in the floods' box, or none if one has no seed."""
        if [self._labels[flood.seed] for flood in floods] != list(labels):
            return []
        box = floods[0].box
        local = self._labels[box.within(self._canvas.box)]
        seeds = (np.subtract(flood.seed, box.start) for flood in floods)
        return [_core(local == label, seed) for label, seed in zip(labels, seeds, strict=True)]


def _trial(floods: Sequence[Flood], cores: list[np.ndarray]) -> Trial:
    if not cores:
        return Trial()
    masks = [flood.mask(flood.box) for flood in floods]
    aa, ab, ba, bb = (float(mask[core].mean()) for mask in masks for core in cores)
    deleted = min(f.deleted / max(mask.sum(), 1) for f, mask in zip(floods, masks, strict=True))
    jaccard = np.logical_and(*masks).sum() / max(np.logical_or(*masks).sum(), 1)
    return Trial(aa, ab, ba, bb, float(deleted), float(jaccard))


def _core(mask: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """The piece of `mask` that holds the seed, without the membrane that floods leave out."""
    pieces = ndimage.label(mask)[0]
    piece = pieces == pieces[tuple(seed)]
    core = ndimage.binary_erosion(piece, np.ones((1, 3, 3)), border_value=1)
    return core if core.any() else piece
