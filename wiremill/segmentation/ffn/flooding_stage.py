"""From an image to supervoxels, by flood filling."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Stage, Wave
from wiremill.nets.inference.margins import background
from wiremill.nets.inference.stage import TORCH_BYTES
from wiremill.segmentation.ffn.ffn_input import FloodInput
from wiremill.segmentation.ffn.merge_decisions import verdict_rows
from wiremill.segmentation.octree.leaf import CHANNELS, Leaf, step
from wiremill.volumes.box import Box, flip
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import fold
from wiremill.volumes.tables import write_parquet

LINKS = "links.parquet"


@dataclass(frozen=True, kw_only=True)
class FloodFilling(Stage):
    """Grow supervoxels with a flood-filling network.

    Chunks are flooded with a margin, and supervoxels end at their faces. Two that meet there are
    linked if both chunks, in what they share, take them for one object.
    """

    name = "flood_filling"
    outputs = ("supervoxels", LINKS)
    slots: ClassVar = {"fill": "gpu", "reconcile": "cpu"}

    flooded: FloodInput

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.flooded.image.box, flip(self.flooded.settings.chunk_size))

    def layers(self) -> list[Layer]:
        resolution = self.flooded.image.layer.resolution
        return [Layer.new(self.output / "supervoxels", self.grid, resolution, "uint64")]

    def waves(self) -> list[Wave]:
        settings, shrink = self.flooded.settings, float(np.prod(self.flooded.step))
        passes = len(settings.orders) + sum(scale**-2 for scale in settings.coarse_scales)
        per_voxel = 300 / shrink + 60 + TORCH_BYTES / self.grid.box(0).size
        return [
            Wave.over("fill", self.grid, self.fill, per_voxel, (4e3 + 15e3 * passes) / shrink),
            Wave.over("reconcile", self.grid, self.reconcile, 40, 30),
        ]

    def fill(self, index: int) -> None:
        import cc3d

        leaf, wide, (layer,) = Leaf(self.grid, index), self._wide(index), self.layers()
        hidden = background(self.flooded.image, self.flooded.output_mask, wide)
        labels = np.zeros(wide.shape, np.uint32) if hidden.all() else self._flood(wide) * ~hidden
        pieces = cc3d.connected_components(labels[leaf.box.within(wide)], connectivity=6)
        numbers, firsts = np.unique(pieces, return_index=True)
        ids = np.zeros(numbers[-1] + 1, np.uint64)
        ids[numbers] = (leaf.voxel_numbers(firsts) + np.uint64(1)) * (numbers != 0)
        layer.write_labels(leaf.box, pieces, ids)
        self.scratch.put_arrays(f"fill/{index}", {"labels": labels})

    def reconcile(self, index: int) -> None:
        """List one edge for each pair of supervoxels that are linked through a near face."""
        from wiremill.segmentation.ffn.consensus import same_objects

        leaf, wide, (layer,) = Leaf(self.grid, index), self._wide(index), self.layers()
        mine = self.scratch.get_arrays(f"fill/{index}")["labels"]
        linked = np.zeros((3, *leaf.box.shape), bool)
        for channel in CHANNELS:
            if (before := leaf.before(channel)) is None:
                continue
            theirs, other = self.scratch.get_arrays(f"fill/{before}")["labels"], self._wide(before)
            shared = wide & other
            same = same_objects(mine[shared.within(wide)], theirs[shared.within(other)])
            partner = np.zeros(mine.max() + 1, np.uint32)
            partner[same["a"]] = same["b"]
            face = Box.at(leaf.box.start, np.where(step(channel), 1, leaf.box.shape))
            beyond = Box.at(np.subtract(face.start, step(channel)), face.shape)
            expected, found = partner[mine[face.within(wide)]], theirs[beyond.within(other)]
            linked[channel][face.within(leaf.box)] = (expected == found) & (expected != 0)
        edges = np.transpose(np.unravel_index(np.flatnonzero(linked), linked.shape))
        voxels, channels = edges[:, 1:] + leaf.box.start, edges[:, 0].astype(np.uint8)
        rows = verdict_rows(voxels, channels, np.ones(len(edges)), layer)
        write_parquet(self.output / LINKS, f"{index}.parquet", fold(rows, ("a", "b"), {}))

    def _wide(self, index: int) -> Box:
        margin = flip(self.flooded.settings.overlap)
        return self.grid.box(index).grown(margin, margin) & self.grid.bounds

    def _flood(self, box: Box) -> np.ndarray:
        """The (z, y, x) labels of `box`: the consensus of a pass for each order and scale."""
        from wiremill.segmentation.ffn.consensus import completed, consensus, grown
        from wiremill.segmentation.ffn.flood_filling import find_seeds

        prepared, settings = self.flooded.prepare(box), self.flooded.settings
        seeds, canvas = find_seeds(prepared.image, prepared.resolution), prepared.canvas(1)
        orders = {"forward": seeds, "reverse": seeds[::-1]}
        passes = [canvas.segment(orders[order], settings.min_size) for order in settings.orders]
        for scale in settings.coarse_scales:
            coarse = prepared.canvas(scale).segment(seeds // (1, scale, scale), settings.min_size)
            passes.append(coarse.repeat(scale, 1).repeat(scale, 2)[canvas.box.within(canvas.box)])
        agreed = consensus([grown(labels, canvas.barred) for labels in passes], settings.min_size)
        return prepared.from_net(completed(agreed, canvas.barred))
