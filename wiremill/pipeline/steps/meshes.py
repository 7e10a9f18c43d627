"""The key `meshes`: a surface for each segment."""

from wiremill.engine.settings import Settings, Size
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.shapes.meshes_stage import Meshes
from wiremill.shapes.settings import Distance
from wiremill.volumes.box import flip, triple

_VOXEL = 36  # nm


class MeshSettings(Settings):
    """Multi-resolution meshes of the segmentation."""

    chunk_size: Size = (256, 256, 64)
    """The voxels of one task."""
    voxel: Distance | None = None
    """The most nm between meshed voxels: 36, or 0 (every voxel) with `max_error`."""
    max_error: Distance = 0
    """How far simplifying may move the finest mesh, in nm. It is slow, and saves much storage."""


def plan(planner: Planner, settings: MeshSettings) -> None:
    segmentation, voxel, stride = planner.feed("segmentation"), settings.voxel, None
    if voxel is None and not settings.max_error:
        voxel = _VOXEL
    if voxel is not None:
        stride = triple(max(int(voxel / side), 1) for side in segmentation.layer.resolution)
    planner.add(
        Meshes(
            output=planner.output,
            segmentation=segmentation,
            chunk=flip(settings.chunk_size),
            max_error=settings.max_error,
            stride=stride,
        )
    )


MESHES_STEP = Step(plan, (Meshes,), ignored=("chunk_size",))
