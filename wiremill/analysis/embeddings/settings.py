"""The `embeddings` key of a run spec."""

from typing import Annotated

from pydantic import Field

from wiremill.engine.settings import Settings, Size
from wiremill.nets.models import ModelName, Precision
from wiremill.nets.starters import STARTER


class EmbeddingSettings(Settings):
    """A vector for the shape and texture of each cell, for `wiremill classify` and `similar`."""

    model: ModelName = STARTER
    """`starter`, or the path or URL of a model of the task `embeddings`."""
    spacing: Annotated[float, Field(ge=100)] = 1000
    """A cell gets a node in each cube of this side, in nm, that its skeleton runs through."""
    chunk_size: Size = (192, 192, 192)
    """The model's voxels in one task. It moves nodes, and so changes the embeddings a little."""
    precision: Precision = "auto"
    """`auto` uses bfloat16 where it can. `float32` is slower, but exact."""
