"""The key `components`: number the objects of a probability layer."""

from wiremill.components.components_stage import Components
from wiremill.components.settings import ComponentSettings
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.volumes.box import flip


def plan(planner: Planner, settings: ComponentSettings) -> None:
    planner.add(
        Components(
            output=planner.output,
            source=planner.feed("probability"),
            chunk=flip(settings.chunk_size),
            threshold=settings.threshold,
            min_volume=settings.min_volume,
        )
    )


COMPONENTS_STEP = Step(plan, (Components,), ignored=("chunk_size",))
