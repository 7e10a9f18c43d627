"""Skeletons, by TEASAR."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wiremill.shapes.settings import SkeletonSettings
from wiremill.shapes.shapes_stage import Shapes
from wiremill.volumes.box import Box
from wiremill.volumes.rows import Rows


@dataclass(frozen=True, kw_only=True)
class Skeletons(Shapes):
    """Trace the skeleton of each cell."""

    name = "skeletons"
    key = "skeletons"
    outputs = ("segmentation/skeletons",)
    costs = (90, 500, 30)
    piece_bytes = 0.1

    settings: SkeletonSettings

    def storage(self) -> float:
        return 0.05 * self.grid.bounds.size

    def info(self) -> dict[str, Any]:
        return {
            "@type": "neuroglancer_skeletons",
            "transform": np.eye(3, 4).ravel().tolist(),
            "vertex_attributes": [{"id": "radius", "data_type": "float32", "num_components": 1}],
            "mip": 0,
        }

    def cut(self, box: Box) -> Iterator[tuple[int, Rows]]:
        from wiremill.shapes.teasar import trace

        layer, volume = self.segmentation.layer, self.grid.bounds
        wider = self.with_overlap(box)
        shared = [(axis, 0) for axis in range(3) if box.start[axis] > volume.start[axis]]
        shared += [(axis, n) for axis, n in enumerate(box.shape) if n < wider.shape[axis]]
        labels, ids = self.read_labels(wider)
        for label, piece in trace(labels, wider.start, shared, layer.resolution, self.settings):
            yield int(ids[label]), piece

    def assemble(self, pieces: list[Rows]) -> tuple[bytes, bytes]:
        from wiremill.shapes.teasar import join

        resolution = self.segmentation.layer.resolution
        tree = join(pieces, resolution)
        nodes = ((tree["voxels"] + 0.5) * resolution)[:, ::-1].astype("<f4")
        counts = np.array([len(nodes), len(tree["edges"])], "<u4")
        parts = counts, nodes, tree["edges"].astype("<u4"), tree["radius"].astype("<f4")
        return b"", b"".join(part.tobytes() for part in parts)


def decode_skeleton(data: bytes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Undo `assemble`: the (n, 3) nodes, z, y, x in nm, their radii, and the (m, 2) edges."""
    count, links = np.frombuffer(data, "<u4", 2).tolist()
    nodes = np.frombuffer(data, "<f4", 3 * count, 8).reshape(-1, 3)
    edges = np.frombuffer(data, "<u4", 2 * links, 8 + nodes.nbytes).reshape(-1, 2)
    radii = np.frombuffer(data, "<f4", count, 8 + nodes.nbytes + edges.nbytes)
    return nodes[:, ::-1].astype(float), radii, edges.astype(np.int64)
