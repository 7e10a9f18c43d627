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
    """Paths are traced on every so-many-th voxel, up to this far apart in nm."""
    scale: Length = 2
    """A path accounts for all within `scale` times the radius, plus `const`."""
    const: Distance = 200
    """In nm. Branches shorter than about this are left out."""
