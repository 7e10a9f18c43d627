"""Meshes, by marching cubes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from wiremill.engine.planner import Planner, Step
from wiremill.shapes.settings import MeshSettings
from wiremill.shapes.shapes_stage import Shapes
from wiremill.volumes.box import Box, flip, triple
from wiremill.volumes.rows import Rows


@dataclass(frozen=True, kw_only=True)
class Meshes(Shapes):
    name = "meshes"
    key = "mesh"
    outputs = ("segmentation/mesh",)
    costs = (110, 250, 500)
    fact_names = "segmentation chunk max_error"

    max_error: float

    def storage(self) -> float:
        return self.grid.bounds.size * (0.3 if self.max_error else 1.2)

    def info(self) -> dict[str, Any]:
        transform = np.eye(3, 4) * [*flip(self.segmentation.layer.resolution), 0]
        return {
            "@type": "neuroglancer_multilod_draco",
            "vertex_quantization_bits": 16,
            "transform": transform.ravel().tolist(),
            "lod_scale_multiplier": 1,
            "mip": 0,
        }

    def cut(self, box: Box) -> Iterator[tuple[int, Rows]]:
        """Chunks share a plane of voxels, and background lies all around the volume."""
        from wiremill.shapes.meshing import surfaces

        layer, volume = self.segmentation.layer, self.grid.bounds
        wider = box.grown(triple(np.equal(box.start, volume.start)), (1, 1, 1))
        labels = np.zeros(wider.shape, np.uint32)
        labels[(wider & volume).within(wider)], ids = layer.read_labels(wider & volume)
        for label, piece in surfaces(labels, wider.start, layer.resolution, self.max_error):
            yield int(ids[label]), piece

    def assemble(self, pieces: list[Rows]) -> tuple[bytes, bytes]:
        from wiremill.shapes.meshing import weld
        from wiremill.shapes.multires import encode

        return encode(*weld(pieces), self.segmentation.layer.resolution)


def plan_meshes(planner: Planner, settings: MeshSettings) -> None:
    planner.add(
        Meshes(
            output=planner.output,
            segmentation=planner.feed("segmentation"),
            chunk=flip(settings.chunk_size),
            max_error=settings.max_error,
        )
    )


MESHES = Step(plan_meshes, Meshes)
