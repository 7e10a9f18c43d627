"""Open a spec's input layers, and check that they fit their roles and each other."""

from collections.abc import Callable, Iterable, Mapping

from wiremill.engine.planner import blaming
from wiremill.engine.stage import Feed, Stage
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.pipeline.spec import Spec
from wiremill.volumes import contents
from wiremill.volumes.box import Box, describe, flip
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import covers, footprint

_INTEGERS = ("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64")
_PROBABILITIES = ("uint8", "float32")
_ANY = (*_INTEGERS, "float32")
# The data types that each role allows, by its number of channels.
_FORMS: dict[str, dict[int, tuple[str, ...]]] = {
    "image": {1: ("uint8", "uint16", "int8", "int16", "float32")},
    "affinities": dict.fromkeys((3, 4, 1), _PROBABILITIES),
    "segmentation": {1: _INTEGERS},
    "clefts": {1: _ANY},
    "probability": {1: _ANY},
    "truth": {1: _INTEGERS},
    "semantic": {1: _INTEGERS, 5: _PROBABILITIES},
    "tissue": {1: _INTEGERS},
    "input_mask": {1: _ANY},
    "output_mask": {1: _ANY},
    "defects": {1: _ANY},
}
OWN_RESOLUTION = ("semantic", "tissue", "input_mask", "output_mask", "defects")


def open_layers(spec: Spec) -> dict[str, Layer]:
    """Each given layer by its role."""
    return {role: feed.layer for role, feed in open_inputs(spec).items()}


def open_inputs(spec: Spec, name: Callable[[Layer], str] = lambda layer: "") -> dict[str, Feed]:
    """Each given layer by its role. The first sets the voxel size and the default box.

    `name` gives what stands for a layer's voxels, which only a plan needs.
    """
    inputs, feeds = spec.inputs, dict[str, Feed]()
    resolution = flip(inputs.resolution) if inputs.resolution else None
    for role in (role for role in _FORMS if getattr(inputs, role)):
        with blaming(f"inputs.{role}"):
            scale = None if role in OWN_RESOLUTION else resolution
            layer = Layer.open(
                getattr(inputs, role), resolution=scale, fill_missing=inputs.fill_missing
            )
            _check_form(layer, role)
            if spec.inputs.tiles:  # the box is not known until they are read
                feeds[role] = Feed(layer, layer.bounds, name(layer))
                continue
            if not feeds:
                resolution = layer.resolution
                box = Box.from_xyz(spec.bbox) if spec.bbox else layer.bounds
            if not layer.bounds.size:
                raise WiremillError(f"{layer.store} has no voxels")
            if role in OWN_RESOLUTION:
                if not covers(layer, box, resolution or layer.resolution):
                    raise WiremillError(
                        f"{layer.store} covers {layer.bounds} at {describe(layer.resolution)} nm, "
                        f"which is not all of the run's box {box}"
                    )
            elif role != "truth" and box not in layer.bounds:
                what = "bbox" if spec.bbox else "the run's box"
                raise WiremillError(f"{what} {box} is outside the layer's bounds {layer.bounds}")
            feeds[role] = Feed(layer, box, name(layer))
    return feeds


def check_whole(stages: Iterable[Stage]) -> None:
    """Before results are deleted: refuse inputs from which `stages` could not make them again."""
    feeds = {feed for stage in stages for feed in stage.feeds() if feed.role and not feed.maker}
    for feed in feeds:
        layer, box = feed.layer, feed.box
        others = (other for other in feeds if other.role not in OWN_RESOLUTION)
        if feed.role in OWN_RESOLUTION and (main := next(others, None)):
            box = footprint(main.box, main.layer.resolution, layer)
        try:
            contents.check_whole(layer, box & layer.bounds)
        except DamagedFileError as error:
            raise WiremillError(f"nothing was changed, as the input {error}") from None


def check_covered(feeds: Mapping[str, Feed], image: Feed) -> None:
    """Beside an image that the run makes, masks and classes are given in its coordinates."""
    for role in OWN_RESOLUTION:
        given = role in feeds and not feeds[role].maker
        if given and not covers(feeds[role].layer, image.box, image.layer.resolution):
            raise WiremillError(f"inputs.{role} does not cover the run's box {image.box}")


def _check_form(layer: Layer, role: str) -> None:
    forms = _FORMS[role]
    if layer.channels not in forms:
        allowed = " or ".join(map(str, forms))
        raise WiremillError(f"{layer.store} has {layer.channels} channels, but must have {allowed}")
    if layer.dtype not in forms[layer.channels]:
        allowed = ", ".join(forms[layer.channels])
        raise WiremillError(f"{layer.store} holds {layer.dtype}, but must hold one of {allowed}")
