"""When an image is resampled for a net."""

from wiremill.errors import WiremillError
from wiremill.volumes.box import Resolution, describe

_TOLERANCE = 1.2  # training varies the scale by as much
_THINNER = 1.6
_FARTHEST = 16


def steps_between(image: Resolution, model: Resolution) -> Resolution:
    """How many of the image's voxels make one of the model's along z, y, x; 1 if near enough.

    Thin sections are averaged, but thick ones are left alone: interpolation cannot tell what lay
    between them, and nets train on lost sections.
    """
    z, y, x = (wanted / own for wanted, own in zip(model, image, strict=True))
    if not all(1 / _FARTHEST <= ratio <= _FARTHEST for ratio in (z, y, x)):
        raise WiremillError(
            f"the model is for voxels of {describe(model)} nm, too far from the image's "
            f"{describe(image)} nm; check that both are in nanometres"
        )
    y, x = (1 if 1 / _TOLERANCE <= ratio <= _TOLERANCE else ratio for ratio in (y, x))
    return z if z >= _THINNER else 1, y, x
