"""The `components` key of a run spec."""

from typing import Annotated

from pydantic import Field

from wiremill.engine.settings import Settings, Size

CHUNK = (512, 512, 80)

Threshold = Annotated[float, Field(ge=0, lt=1)]
Amount = Annotated[float, Field(ge=0)]


class ComponentSettings(Settings):
    """Numbers the objects in `inputs.probability`, such as nuclei or mitochondria."""

    chunk_size: Size = CHUNK
    """The voxels of one task. It never changes the result."""
    threshold: Threshold = 0.5
    """Voxels with a higher probability belong to an object."""
    min_volume: Amount = 0
    """Smaller objects are dropped, in cubic nanometres."""
