"""The model file of an encoder, the net that turns a view into an embedding. Needs no torch."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Count, Settings, VoxelSize, validate
from wiremill.errors import WiremillError
from wiremill.nets.architectures.architecture import WithPresets
from wiremill.nets.models import FORMAT_VERSION, ModelFile, StoredNet, card_keys, finite_weights
from wiremill.nets.starters import STARTER, starter_url
from wiremill.volumes.store import Store

TASK = "embeddings"
PRESETS: dict[str, dict[str, Any]] = {
    "small": {},
    "shapson-coe": {
        "view": 129,
        "widths": (64, 64, 128, 256, 512),
        "blocks": 2,
        "stem": 7,
        "pooled": True,
    },
}


class Encoder(WithPresets):
    """A residual net: `small`, the paper's ResNet-18 as `shapson-coe`, or these keys."""

    resolution: VoxelSize = (32, 32, 33)
    """The net's voxel in nm. Views are turned about all axes, so it must be nearly a cube."""
    view: Count = 41
    """The side of the cube that it sees, in its voxels."""
    widths: Annotated[tuple[Count, ...], Field(min_length=2, max_length=7)] = (16, 32, 48, 96)
    """Feature maps of the first convolution, and of each level. Each halves the view."""
    blocks: Count = 1
    """Residual blocks in a level, each of two convolutions."""
    stem: Literal[3, 5, 7] = 3
    """The side of the first convolution."""
    pooled: bool = False
    """The first level halves the view by taking maxima."""
    dimensions: Annotated[int, Field(ge=2, le=1024)] = 32
    """The numbers in an embedding."""

    presets = PRESETS

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if max(self.resolution) > 1.25 * min(self.resolution):
            raise ValueError("resolution must be nearly a cube, whatever the image's voxel is")
        # See `Convolution`: gradients are wrong where an input is smaller than its kernel.
        if self.view % 2 == 0 or self.view <= 2 << len(self.widths):
            raise ValueError(
                f"view must be odd, and above {2 << len(self.widths)} for these widths"
            )
        return self


class EncoderCard(Settings):
    """What an encoder's file says about itself."""

    format_version: int = FORMAT_VERSION
    task: Literal["embeddings"] = "embeddings"
    encoder: Encoder
    steps: int
    credit: str = ""


@dataclass(frozen=True)
class EncoderModel(StoredNet):
    card: EncoderCard

    @classmethod
    def open(cls, name: str) -> Self:
        """Read and check the file at a URL, or the starter."""
        url = starter_url(TASK) if name == STARTER else name
        file, data = ModelFile.open(url)
        if (keys := card_keys(data, url)).get("task") != TASK:
            raise WiremillError(f"{Store(url)} is a model for {keys.get('task')}, not for {TASK}")
        finite_weights(data, url)
        return cls(file, validate(EncoderCard, keys, None))
