"""The training spec of the task `embeddings`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wiremill.analysis.embeddings.model import Encoder
from wiremill.engine.settings import Corners, Count, Length, Location, Settings
from wiremill.nets.models import ModelName, Precision


class SegmentedVolume(Settings):
    """An image with any segmentation of it. The layers share their coordinates and voxel size."""

    image: Location
    """The image layer."""
    labels: Location
    """A layer of cell ids, such as a run's `segmentation`. It need not be proofread."""
    bbox: Corners | None = None
    """The part of the volume to use, as `[x0, y0, z0, x1, y1, z1]` in voxels."""
    invert: bool = False
    """The image has bright membranes, and is inverted. Runs on it then need `inputs.invert`."""


class EmbeddingRecipe(Settings):
    """What `wiremill train` reads, to teach an encoder without any classes of cells."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    task: Literal["embeddings"]
    """The net for the stage `embeddings`."""
    output: Location
    """The model file to write. Its checkpoint sits beside it."""
    volumes: Annotated[list[SegmentedVolume], Field(min_length=1)]
    """The training data. Each counts by its size."""
    start_from: ModelName | None = None
    """A model to fine-tune: `starter`, a path or a URL. It decides `encoder`."""
    encoder: Encoder = Encoder()
    batch_size: Annotated[int, Field(ge=2)] = 48
    """Pairs of views in a step, each of another cell, for each process. The paper has 256."""
    steps: Count = 2000
    """Steps in all. The paper has 300,000."""
    reach: Annotated[float, Field(ge=0)] = 3000
    """How far apart, in nm, the two nodes of a pair may lie. With 0 they are one node."""
    temperature: Length = 0.1
    """SimCLR's. A lower one tells single cells apart, and a higher one groups them."""
    learning_rate: Length = 0.002
    """The highest learning rate."""
    precision: Precision = "auto"
    """`auto` mixes in bfloat16 on hardware that has it."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Fixes the first weights and every example."""
    credit: str = ""
    """Whom the data comes from; kept in the model file."""

    @model_validator(mode="after")
    def _one_encoder(self) -> Self:
        if self.start_from and self.encoder != Encoder():
            raise ValueError("start_from decides the encoder; remove one of the two keys")
        return self
