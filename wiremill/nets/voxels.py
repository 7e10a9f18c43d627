"""When an image is resampled for a net."""

import math

from wiremill.errors import WiremillError
from wiremill.volumes.box import Resolution, describe

_TOLERANCE = 1.2  # training varies the scale by as much
_THINNER = 1.6
_FARTHEST = 16
_FINEST, _COARSEST = 2, 128  # nm; a net for tissue may shrink an image further, between these
_THINNEST_SECTION = 16  # nm; no knife cuts thinner, and a neurite hardly changes over less
_NEARLY_CUBIC = 1.25  # a voxel's depth over its width


def is_isotropic(voxel: Resolution) -> bool:
    """Whether z can be treated as y and x are, in an image of (z, y, x) nm."""
    return voxel[0] <= max(_THINNEST_SECTION, _NEARLY_CUBIC * max(voxel[1:]))


def steps_between(
    image: Resolution, model: Resolution, pixel_range: tuple[float, float] | None = None
) -> Resolution:
    """How many of the image's voxels make one of the model's along z, y, x; 1 if near enough.

    Thin sections are averaged, but thick ones are left alone: interpolation cannot tell what lay
    between them, and nets train on lost sections. A model with a `pixel_range` (nm) takes pixels
    within it as they are, finer ones binned by a whole number, and coarser ones enlarged.
    """
    z, y, x = (wanted / given for wanted, given in zip(model, image, strict=True))
    plausible = min(image) >= _FINEST and max(model) <= _COARSEST
    if min(z, y, x) < 1 / _FARTHEST or (max(z, y, x) > _FARTHEST and not plausible):
        raise WiremillError(
            f"the model is for voxels of {describe(model)} nm, too far from the image's "
            f"{describe(image)} nm; check that both are in nanometres"
        )
    if pixel_range:
        y, x = (_into_range(image[axis], model[axis], *pixel_range) for axis in (1, 2))
        if is_isotropic(model):
            return max(_into_range(image[0], model[0], *pixel_range), 1), y, x
    else:
        y, x = (1 if 1 / _TOLERANCE <= ratio <= _TOLERANCE else ratio for ratio in (y, x))
    return z if z >= _THINNER else 1, y, x


def _into_range(pixel: float, wanted: float, smallest: float, largest: float) -> float:
    if pixel >= smallest:
        return min(largest / pixel, 1)
    whole = max(round(wanted / pixel), math.ceil(smallest / pixel))
    return whole if whole * pixel <= largest else wanted / pixel
