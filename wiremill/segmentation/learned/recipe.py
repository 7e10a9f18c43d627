"""The training spec of the task `agglomeration`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Count, Fraction, Location, Settings, Size
from wiremill.nets.models import ModelName
from wiremill.nets.starters import STARTER
from wiremill.nets.training.augment import Augmentation
from wiremill.nets.training.recipe import Volume, check_volumes

_AUGMENT = Augmentation(
    warp=0.15, defects=0.3, blur=0.3, zoom=1.3, jitter=0.3, grain=0.5, stain=0.5
)


class JoinRecipe(Settings):
    """What `wiremill train` reads, to give a boundary model a classifier of joins."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    task: Literal["agglomeration"]
    """The classifier for `segment.agglomeration: learned`."""
    output: Location
    """The model file to write: the net of `start_from`, unchanged, with the new classifier."""
    start_from: ModelName = STARTER
    """The boundary model, whose mistakes are learnt."""
    classifier_from: ModelName | None = None
    """A model whose classifier learns on. By default `start_from`'s, if it has one."""
    volumes: Annotated[list[Volume], Field(min_length=1)]
    """The training data: each needs `image` and `labels`, or `cremi`."""
    validation: list[Volume] = Field(default_factory=list)
    """Volumes on which the result is scored beside mean affinity, and never learnt from."""
    patch: Size = (256, 256, 80)
    """The size of a training example, in the net's voxels."""
    steps: Count = 24
    """Examples in all. The boundary net runs on each, which takes most of the time."""
    threshold: Fraction = 0.75
    """The mean affinity at which the classifier takes over. It becomes `segment.threshold`."""
    min_size: Annotated[int, Field(ge=0)] = 300
    """The same for `segment.min_size`, in the net's voxels."""
    augment: Augmentation = _AUGMENT
    seed: Annotated[int, Field(ge=0)] = 0
    """Fixes the first weights and every example."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        check_volumes(self.task, ("labels",), volumes=self.volumes, validation=self.validation)
        return self
