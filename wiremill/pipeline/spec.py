"""The run spec."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from wiremill.engine.settings import (
    Length,
    Location,
    Settings,
    VoxelSize,
    override,
    read_mapping,
    validate,
)
from wiremill.segmentation.settings import AffinitySettings, SegmentSettings
from wiremill.synapses.settings import SynapseSettings

STAGE_KEYS = ("affinities", "segment", "synapses")


def _six(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 6:
        raise ValueError("must be six whole numbers, as in [x0, y0, z0, x1, y1, z1]")
    return value


Corners = Annotated[tuple[int, int, int, int, int, int], BeforeValidator(_six)]


class Inputs(Settings):
    """What the run starts from. Layers are Precomputed, by path or URL."""

    image: Location | None = None
    """The aligned image: one channel."""
    affinities: Location | None = None
    """Channels x, y, z and optionally myelin; or one channel that is high on membranes."""
    segmentation: Location | None = None
    """Cell ids, for finding synapses without `segment`."""
    clefts: Location | None = None
    """Cleft probability or cleft labels, in place of the cleft net."""
    semantic: Location | None = None
    """At any voxel size: 1 soma, 2 axon, 3 dendrite, 4 glia, 5 vessel; or a channel for each."""
    somata: Location | None = None
    """A CSV file of `x,y,z` voxels, one row for each cell body. No two end up merged."""
    output_mask: Location | None = None
    """A layer at any voxel size. Where it is not 0, affinities count as 0."""
    truth: Location | None = None
    """True cell ids, with 0 for unlabelled. The run is scored where it has them."""
    resolution: VoxelSize | None = None
    """Which scale of the layers to use, in nm. By default, the finest."""
    fill_missing: bool = False
    """Read chunks that are absent from an input as zeros. By default they are an error."""


class Limits(Settings):
    """A run that passes a limit fails, and keeps its finished tasks for the next."""

    hours: Length | None = None
    """The most time from start to end."""
    machine_hours: Length | None = None
    """The most hours of machines in instance groups."""


class Spec(Settings):
    """A stage runs when its key is present."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    output: Location
    """The run's folder: new, empty, or that of an earlier run."""
    inputs: Inputs = Inputs()
    bbox: Corners | None = None
    """`[x0, y0, z0, x1, y1, z1]` in voxels; the second corner is outside. By default, all."""
    affinities: AffinitySettings | None = None
    segment: SegmentSettings | None = None
    synapses: SynapseSettings | None = None
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _connected(self) -> Self:
        for key in STAGE_KEYS:
            if key in self.model_fields_set and getattr(self, key) is None:
                raise ValueError(
                    f"{key} is empty: write `{key}: {{}}` to run it, or remove the key"
                )
        if not any(getattr(self, key) for key in STAGE_KEYS):
            raise ValueError(
                f"nothing to run: add one of {', '.join(STAGE_KEYS)}, as in `segment: {{}}`"
            )
        if self.bbox and any(a >= b for a, b in zip(self.bbox[:3], self.bbox[3:], strict=True)):
            raise ValueError(f"bbox {list(self.bbox)} is empty: it is [x0, y0, z0, x1, y1, z1]")
        for key in ("affinities", "synapses"):
            if getattr(self, key) and not self.inputs.image:
                raise ValueError(f"{key} needs inputs.image")
        self._one_source("affinities", "affinities", needed_by="segment")
        self._one_source("segmentation", "segment", needed_by="synapses")
        return self

    def _one_source(self, layer: str, maker: str, needed_by: str) -> None:
        given, made = getattr(self.inputs, layer), getattr(self, maker)
        if given and made:
            raise ValueError(
                f"inputs.{layer} is given, and `{maker}` would make it too; remove one"
            )
        if getattr(self, needed_by) and not (given or made):
            raise ValueError(f"{needed_by} needs inputs.{layer}, or `{maker}: {{}}` to make it")

    def resolved(self) -> dict[str, Any]:
        """Every setting, with absolute paths: a spec that means the same anywhere."""
        return self.model_dump(mode="json", exclude_none=True)


def load_spec(path: Path, overrides: Mapping[str, Any] | None = None) -> Spec:
    return validate(Spec, override(read_mapping(path), overrides or {}), path.absolute().parent)
