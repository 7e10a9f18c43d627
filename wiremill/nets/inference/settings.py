"""The keys of a run spec that say how a net runs over an image."""

from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from wiremill.engine.settings import Settings, Size, VoxelSize, three
from wiremill.nets.models import ModelName, Precision
from wiremill.nets.starters import STARTER

Margin = Annotated[int, Field(ge=0)]


class External(Settings):
    """What an ONNX file or an exported torch program does not say about itself."""

    resolution: VoxelSize | None = None
    """The voxel size that it was trained at. By default, the image's."""
    contrast: Literal["none", "section", "patch"] = "none"
    """Its input: the data type's range as 0 to 1; each section's own range; or as our nets'."""
    logits: bool = False
    """Whether its outputs still need a sigmoid."""
    trusted: bool = False
    """Loading a `.pt2` file can run any code in it, so it needs `true` here."""


class InferenceSettings(Settings):
    model: ModelName = STARTER
    """`starter`, or the path or URL of a model: wiremill's own, `.onnx` or `.pt2`."""
    chunk_size: Size | None = None
    """The voxels of one task. By default, what suits the model. It never changes the result."""
    patch_size: Size | None = None
    """The most that the net sees at once, in its own voxels. By default, what suits the model."""
    overlap: Annotated[tuple[Margin, Margin, Margin], BeforeValidator(three)] | None = None
    """How far neighbouring patches overlap and are blended. By default, 24 x 24 x 4 at most."""
    orientations: Literal[1, 2, 4, 8, 16] = 1
    """Average over this many flips and rotations of each patch, at as many times the cost."""
    resample: bool = True
    """Show the net the image at the model's voxel size. The output has the image's either way."""
    precision: Precision = "auto"
    """`auto` uses 8-bit integers or bfloat16 where it can. `float32` is slower, but exact."""
    dtype: Literal["uint8", "float32"] = "uint8"
    """float32 is stored with fpzip, which cloud-volume reads and Neuroglancer does not."""
    external: External = External()
