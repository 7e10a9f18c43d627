"""The training spec."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Count, Length, Location, Settings, Size
from wiremill.nets.models import Architecture, ModelName, Task

NEEDS: dict[Task, tuple[str, ...]] = {
    "affinities": ("labels",),
    "clefts": ("clefts",),
    "partners": ("labels", "clefts", "synapses"),
}


class Volume(Settings):
    """An image with its ground truth. The layers share their coordinates and voxel size."""

    image: Location
    """The image layer."""
    labels: Location | None = None
    """A layer of cell ids, in which 0 is boundary."""
    clefts: Location | None = None
    """A layer that is 0 outside synaptic clefts. For partners, each cleft has its own id."""
    synapses: Location | None = None
    """A CSV file of `id,x,y,z,pre_id,post_id`. The cleft net uses it to look at synapses more."""
    mask: Location | None = None
    """A layer that is 0 where the truth is not known. Those voxels are left out of the loss."""
    weight: Length = 1
    """How often patches come from this volume, relative to the others."""


class Recipe(Settings):
    """What `wiremill train` reads."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    task: Task = "affinities"
    """The net to train: affinities, clefts or partners."""
    output: Location
    """The model file to write. Its checkpoint sits beside it."""
    volumes: Annotated[list[Volume], Field(min_length=1)]
    """The training data."""
    start_from: ModelName | None = None
    """A model to fine-tune: `starter`, a path or a URL. It brings its own architecture."""
    architecture: Architecture = Architecture()
    """The net to train from scratch."""
    patch: Size = (96, 96, 12)
    """The size of a training example."""
    batch_size: Count = 1
    """Examples in a step."""
    steps: Count = 10_000
    """Steps in all. The learning rate falls to zero over them."""
    learning_rate: Length = 0.002
    """The highest learning rate."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Fixes the first weights and every example."""
    credit: str = ""
    """Whom the data comes from; kept in the model file."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.start_from and "architecture" in self.model_fields_set:
            raise ValueError("give start_from or architecture, not both")
        if not self.start_from:
            self.architecture.check_patch(self.patch)
        for index, volume in enumerate(self.volumes):
            for key in NEEDS[self.task]:
                if getattr(volume, key) is None:
                    raise ValueError(f"volumes.{index}.{key} is required to train {self.task}")
        return self
