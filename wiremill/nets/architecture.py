"""The shape of a net, and the presets."""

from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from wiremill.engine.settings import Count, Settings

_PAPER = {"flat_levels": 0, "blocks": "full", "norm": "instance", "head": (5,)}
PRESETS: dict[str, dict[str, Any]] = {
    "small": {"widths": (16, 16, 32, 32)},
    "medium": {"widths": (16, 32, 64, 96)},
    # Macrina et al. give no widths for the affinity net: these are from Lee et al. 2017.
    "macrina-affinities": _PAPER | {"widths": (28, 36, 48, 64, 80)},
    "macrina-semantic": _PAPER | {"widths": (32, 64, 128, 256, 512), "head": (5, 1)},
    "macrina-clefts": _PAPER | {"widths": (32, 40, 80)},
    "macrina-partners": _PAPER | {"widths": (16, 20, 40)},
}


class Architecture(Settings):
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

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, value: Any) -> Any:
        if isinstance(value, str) and value not in PRESETS:
            raise ValueError(f"{value!r} is none of the presets {', '.join(PRESETS)}")
        return PRESETS[value] if isinstance(value, str) else value

    @property
    def unit(self) -> int:
        return 1 << len(self.widths) - 1

    def check_patch(self, patch: tuple[int, int, int]) -> None:
        if patch[0] % self.unit or patch[1] % self.unit:
            raise ValueError(f"a patch's x and y must be multiples of {self.unit} for this net")
