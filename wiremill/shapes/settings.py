"""The `skeletons` key of a run spec."""

from typing import Annotated

from pydantic import Field

from wiremill.engine.settings import Length, Settings, Size

Distance = Annotated[float, Field(ge=0)]


class SkeletonSettings(Settings):
    """TEASAR skeletons of the segmentation."""

    chunk_size: Size = (256, 256, 64)
    """The voxels of one task. It moves nodes near the chunks' faces."""
    voxel: Distance = 40
    """Paths are traced on a sample of the voxels, which lie up to this many nm apart."""
    scale: Length = 2
    """No further branch starts within `scale` times a path's radius, plus `const`."""
    const: Distance = 200
    """In nm. Branches shorter than about this are left out."""
