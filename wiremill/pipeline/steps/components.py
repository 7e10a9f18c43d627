"""The key `components`: number the objects of a probability layer."""

from typing import Annotated

from pydantic import Field

from wiremill.components.components_stage import Components
from wiremill.engine.settings import Settings, Size
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.volumes.box import flip

CHUNK = (512, 512, 80)
Threshold = Annotated[float, Field(ge=0, lt=1)]
Amount = Annotated[float, Field(ge=0)]


class ComponentSettings(Settings):
    """Numbers the objects in `inputs.probability`, such as nuclei or mitochondria."""

    chunk_size: Size = CHUNK
    """The voxels of one task. It never changes the result."""
    threshold: Threshold = 0.5
    """Voxels with a higher probability belong to an object."""
    min_volume: Amount = 0
    """Smaller objects are dropped, in cubic nanometres."""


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
