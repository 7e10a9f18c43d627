"""The key `meshes`: a surface for each segment."""

from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.shapes.meshes_stage import _VOXEL, Meshes
from wiremill.shapes.settings import MeshSettings
from wiremill.volumes.box import flip, triple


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
