"""The `tissue` key of a run spec."""

from typing import Literal, Self

from pydantic import model_validator

from wiremill.engine.settings import Length, Settings, Size
from wiremill.nets.models import ModelName, Precision
from wiremill.nets.starters import STARTER


class TissueSettings(Settings):
    """Neuropil, nucleus, myelin and vessel at low resolution, for masks and for somata."""

    model: ModelName = STARTER
    """`starter`, which knows only neuropil and myelin, or the path or URL of a model file."""
    mask: tuple[Literal["neuropil", "nucleus", "myelin", "vessel"], ...] = ()
    """The classes that later nets and the segmentation leave out, as under `inputs.output_mask`."""
    somata: bool | None = None
    """List a soma for each nucleus. By default, if nuclei were taught and are not masked."""
    min_nucleus: Length = 10
    """Smaller nuclei are dropped, in cubic micrometres."""
    max_nucleus: Length = 1500
    """Larger nuclei are marked `large` in `somata.csv`, in cubic micrometres."""
    chunk_size: Size = (512, 512, 64)
    """The voxels of one task, at the low resolution. It never changes the result."""
    precision: Precision = "auto"
    """`auto` uses bfloat16 on hardware that has it."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_nucleus >= self.max_nucleus:
            raise ValueError("min_nucleus must be under max_nucleus; both are in cubic micrometres")
        if self.somata and "nucleus" in self.mask:
            raise ValueError("a masked nucleus lies in no segment, and cannot be its soma")
        return self
