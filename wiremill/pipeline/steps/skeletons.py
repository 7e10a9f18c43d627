"""The key `skeletons`: a centre line for each segment."""

from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.shapes.settings import SkeletonSettings
from wiremill.shapes.skeletons_stage import Skeletons
from wiremill.volumes.box import flip


def plan(planner: Planner, settings: SkeletonSettings) -> None:
    planner.add(
        Skeletons(
            output=planner.output,
            segmentation=planner.feed("segmentation"),
            chunk=flip(settings.chunk_size),
            settings=settings,
        )
    )


SKELETONS_STEP = Step(plan, (Skeletons,))
