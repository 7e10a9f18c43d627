"""The `stitch` and `align` keys of a run spec. Lengths are in pixels."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Length, Location, Settings, Size
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.models import ModelName
from wiremill.nets.starters import STARTER

PITCH = 2  # pixels of the layer `rough` between the points of the field
THUMBNAIL_BLOCK = 1024  # pixels on a side, which are read at once to make a thumbnail
Policy = Literal["mark", "stop", "ask"]
Margin = Annotated[int, Field(ge=0)]


class StitchSettings(Settings):
    """Joins each section's tiles."""

    model: Literal["translation", "rigid", "affine", "polynomial"] = "affine"
    """How freely a tile can move."""
    max_shift: Length | None = None
    """How far neighbours' listed positions may be wrong. By default, from the tiles' size."""
    downsample: Literal[1, 2, 4, 8] | None = None
    """Match tiles this much smaller. By default 2 from 2,000 pixels a side, and else 1."""
    matches: Location | None = None
    """Point matches in Render's JSON, to use in place of our own."""
    lens: Location | None = None
    """The tile list of a calibration montage, with overlaps of half a tile or more."""
    stiffness: Length | None = None
    """How much tiles resist deforming. By default, the most that meets the two targets."""
    target_residual: Length = 0.2
    """Tiles are let deform until matches are this near, in the median."""
    target_scale_deviation: Length = 0.004
    """But never so far that the median absolute deviation of their scales is above this."""
    max_residual: Length = 5
    """A section fails if its median residual, or that of two tiles with tissue, is above this."""
    max_scale_deviation: Length = 0.01
    """A section fails if its scales deviate more."""
    on_failure: Policy = "mark"
    """Report a failing section and go on; stop the run; or wait for approval in Airflow's UI."""
    render: bool = True
    """Write the layer `stitched`. `aligned` is made from the tiles, and does not need it."""
    even_brightness: bool = True
    """Give each tile of the first channel a gain and a sloping offset, so that overlaps agree."""
    margin: Margin | None = None
    """Room around the tiles' listed positions. By default, half of `max_shift`."""


class FieldSettings(Settings):
    """Fine alignment. It works on the layer `rough`, and its lengths are in that layer's pixels."""

    methods: Annotated[tuple[Literal["blocks", "net", "refine"], ...], Field(min_length=1)] = (
        "blocks",
        "refine",
    )
    """Which of block matching, the net and gradient refinement to use. They run in that order."""
    model: ModelName = STARTER
    """The net: `starter`, or the path or URL of a model for the task `aligner`."""
    max_shift: Annotated[int, Field(ge=8, le=1024)] = 256
    """How far rough alignment may have left the two sides of a fold or a crack."""
    stiffness: Length = 1
    """How much tissue resists deforming."""
    votes: Annotated[int, Field(ge=1, le=5)] = 5
    """How many of the nearest aligned sections vote on each block."""
    chatter: float | None = None
    """The angle of knife chatter, in degrees from x towards y. Matching ignores such stripes."""
    patch_size: Size = (1024, 1024, 64)
    """The most that one task aligns. Patches overlap by a quarter, and are blended."""

    @model_validator(mode="after")
    def _roomy(self) -> Self:
        x, y, z = self.patch_size
        if min(x, y) < 128 or z < 8 or x % 16 or y % 16:
            raise ValueError("patch_size must be at least [128, 128, 8], in multiples of 16 pixels")
        return self


class DefectSettings(InferenceSettings):
    """Detection of folds, cracks and resin, unless `inputs.defects` is given."""


class AlignSettings(Settings):
    """Rough alignment of sections on thumbnails, and then fine alignment across their defects."""

    fine: bool = True
    """`false` leaves it at rough alignment."""
    pixel: Length = 20
    """In nm: fine alignment halves the image until its pixels are at least this large."""
    detect: bool = True
    """`false` looks for no defects; the field then tears only where there are no data."""
    defects: DefectSettings = DefectSettings()
    field: FieldSettings = FieldSettings()
    composite: Annotated[int, Field(ge=0, le=16)] = 0
    """Complete partial sections from the nearest with data, up to this many sections away."""
    model: Literal["rigid", "affine", "spline"] = "spline"
    """How freely rough alignment can move a section. The spline has 5 x 5 control points."""
    distance: Annotated[int, Field(ge=1, le=10)] = 3
    """Each section is matched with this many of the next, not counting absent and blank ones."""
    stiffness: Length = 0.01
    """How much sections resist deforming in rough alignment."""
    block: Annotated[int, Field(ge=8)] = 128
    """Sections that are solved together. Blocks overlap by a quarter, and are fused."""
    margin: Margin = 0
    """Room around the input's extent, for what rotation moves out of it."""
    on_failure: Policy = "mark"
    """Report a section that matches no other and go on; stop; or wait for approval."""
    earlier: Location | None = None
    """The `alignment.json` in another run's folder. Sections outside `sections` stay as there."""
    sections: tuple[int, int] | None = None
    """`[z0, z1]`: with `earlier`, the sections to align anew. `z1` is outside."""

    @model_validator(mode="after")
    def _together(self) -> Self:
        if bool(self.earlier) != bool(self.sections):
            raise ValueError("earlier and sections go together")
        if self.sections and self.sections[0] >= self.sections[1]:
            raise ValueError(f"sections {list(self.sections)} is empty")
        return self


def max_shift(settings: StitchSettings, side: int) -> float:
    """How many pixels listed positions may be wrong, for tiles whose shorter side is `side`."""
    return settings.max_shift or max(0.15 * side, min(128, 0.4 * side))


def blocks_of(count: int, size: int) -> list[range]:
    """Blocks of `size` sections that overlap by a quarter."""
    shared = size // 4
    firsts = range(0, max(count - shared, 1), size - shared)
    return [range(count)[first:][:size] for first in firsts]
