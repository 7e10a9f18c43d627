"""The shape of a net, and the presets."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Count, Settings, Size

_PAPER = {"flat_levels": 0, "blocks": "full", "norm": "instance", "head": (5,)}
PRESETS: dict[str, dict[str, Any]] = {
    "small": {"widths": (16, 16, 32, 32)},
    "medium": {"widths": (16, 32, 64, 96)},
    "flat": {"widths": (8, 16, 16, 32, 32, 32), "flat_levels": 6},
    "macrina-defects": {"widths": (16, 32, 64, 128, 256), "flat_levels": 5, "head": (3,)},
    # Macrina et al. give no widths for the affinity net: these are from Lee et al. 2017.
    "macrina-affinities": _PAPER | {"widths": (28, 36, 48, 64, 80)},
    "macrina-semantic": _PAPER | {"widths": (32, 64, 128, 256, 512), "head": (5, 1)},
    "macrina-clefts": _PAPER | {"widths": (32, 40, 80)},
    "macrina-partners": _PAPER | {"widths": (16, 20, 40)},
}
FLOODING_PRESETS: dict[str, dict[str, Any]] = {
    "small": {},
    "januszewski": {
        "features": 32,
        "modules": 8,
        "stride": 1,
        "field_of_view": (33, 33, 17),
        "step": (8, 8, 4),
    },
}


class WithPresets(Settings):
    """Settings that a spec may also give as the name of one of the `presets`."""

    presets: ClassVar[dict[str, dict[str, Any]]]

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, value: Any) -> Any:
        if isinstance(value, str) and value not in cls.presets:
            raise ValueError(f"{value!r} is none of the presets {', '.join(cls.presets)}")
        return cls.presets[value] if isinstance(value, str) else value


class Architecture(WithPresets):
    """A residual symmetric U-Net: a preset's name, or these keys."""

    widths: Annotated[tuple[Count, ...], Field(min_length=1, max_length=7)] = (16, 32, 64, 96)
    """Feature maps at each level. Each level halves x and y."""
    flat_levels: Annotated[int, Field(ge=0)] = 1
    """How many of the finest levels see one section at a time, because sections are thick."""
    blocks: Literal["light", "full"] = "light"
    """`light` has three convolutions, the first within sections. `full` has the paper's four."""
    norm: Literal["batch", "instance"] = "batch"
    """Batch normalisation costs nothing in inference; the paper uses instance normalisation."""
    head: Annotated[tuple[Literal[1, 3, 5], ...], Field(min_length=1, max_length=3)] = (1,)
    """The side of each output convolution."""
    isotropic: bool = False
    """Each level halves z too, for voxels that are about as deep as they are wide."""

    presets = PRESETS

    @property
    def unit(self) -> int:
        """What the x and y of a patch must be multiples of."""
        return 1 << len(self.widths) - 1

    def check_patch(self, patch: tuple[int, int, int]) -> None:
        if patch[0] % self.unit or patch[1] % self.unit:
            raise ValueError(f"a patch's x and y must be multiples of {self.unit} for this net")


class Flooding(WithPresets):
    """The recurrent part of a flood-filling net: `small`, `januszewski`, or these keys."""

    features: Count = 16
    """Feature maps."""
    modules: Count = 4
    """Residual modules, each of two convolutions."""
    stride: Literal[1, 2] = 2
    """2 runs the modules on every other pixel, at a quarter of the cost."""
    field_of_view: Size = (40, 40, 11)
    """What it sees at once."""
    step: Size = (14, 14, 4)
    """How far that moves at a time."""

    presets = FLOODING_PRESETS

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if any(2 * step >= side for step, side in zip(self.step, self.field_of_view, strict=True)):
            raise ValueError("step must be less than half of field_of_view")
        if any(side % self.stride for side in self.field_of_view[:2]):
            raise ValueError("the x and y of field_of_view must be multiples of stride")
        return self
