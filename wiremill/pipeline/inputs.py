"""Open a spec's input layers, and check that they fit their roles and each other."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.pipeline.spec import Spec
from wiremill.segmentation.annotations import read_classes
from wiremill.segmentation.weights import to_levels
from wiremill.volumes.box import Box, Resolution, describe, flip
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import covers
from wiremill.volumes.store import Store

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
    "input_mask": {1: _ANY},
    "output_mask": {1: _ANY},
    "defects": {1: _ANY},
}
_OWN_RESOLUTION = ("semantic", "input_mask", "output_mask", "defects")


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the spec's key before the message of an error."""
    try:
        yield
    except WiremillError as error:
        raise WiremillError(f"{key}: {error}") from None


def open_inputs(spec: Spec) -> dict[str, Feed]:
    """Each given layer by its role. The first sets the voxel size and the default box."""
    inputs, feeds = spec.inputs, dict[str, Feed]()
    resolution = flip(inputs.resolution) if inputs.resolution else None
    for role in (role for role in _FORMS if getattr(inputs, role)):
        with blaming(f"inputs.{role}"):
            scale = None if role in _OWN_RESOLUTION else resolution
            layer = Layer.open(
                getattr(inputs, role), resolution=scale, fill_missing=inputs.fill_missing
            )
            _check_form(layer, role)
            if spec.inputs.tiles:  # the box is not known until they are read
                feeds[role] = Feed(layer, layer.bounds, layer.identity())
                continue
            if not feeds:
                resolution = layer.resolution
                box = Box.from_xyz(spec.bbox) if spec.bbox else layer.bounds
            if not layer.bounds.size:
                raise WiremillError(f"{layer.store} has no voxels")
            if role in _OWN_RESOLUTION:
                if not covers(layer, box, resolution or layer.resolution):
                    raise WiremillError(
                        f"{layer.store} covers {layer.bounds} at {describe(layer.resolution)} nm, "
                        f"which is not all of the run's box {box}"
                    )
            elif role != "truth" and box not in layer.bounds:
                name = "bbox" if spec.bbox else "the run's box"
                raise WiremillError(f"{name} {box} is outside the layer's bounds {layer.bounds}")
            feeds[role] = Feed(layer, box, layer.identity())
    return feeds


def check_covered(feeds: Mapping[str, Feed], image: Feed) -> None:
    """Beside an image that the run makes, masks and classes are given in its coordinates."""
    for role in _OWN_RESOLUTION:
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


def sample_inputs(spec: Spec) -> list[str]:
    """Read a little of each input, to find faults before any work. Returns notes for the user."""
    feeds, notes = open_inputs(spec), list[str]()
    for role, feed in feeds.items():
        resolution = next(iter(feeds.values())).layer.resolution
        rival = Store(spec.output) / role
        if (
            role in ("affinities", "semantic", "segmentation")
            and feed.layer.store != rival
            and not (role == "segmentation" and spec.copies_segmentation)
            and rival.get("info")
        ):
            raise WiremillError(
                f"output already holds {role}, but inputs.{role} names another layer; "
                "choose another output"
            )
        with blaming(f"inputs.{role}"):
            try:
                notes += _sample(role, feed, resolution)
            except DamagedFileError as error:  # the plan is still of use while data is on its way
                notes.append(f"A run will fail on inputs.{role}: {error}.")
    nets = spec.runs_nets
    unused = ["somata"] if not spec.segment else []
    unused += ["semantic"] if not (spec.segment or spec.synapses) else []
    unused += ["probability"] if not spec.components else []
    unused += ["input_mask"] if not nets else []
    unused += ["output_mask"] if not (nets or spec.segment) else []
    unused += ["defects"] if not (spec.align and spec.align.fine) else []
    unused += ["crack_points"] if not spec.align else []
    unused += ["clefts"] if not spec.synapses else []
    unused += ["truth"] if not (spec.segment or spec.edit or spec.inputs.segmentation) else []
    return notes + [f"No stage uses inputs.{key}." for key in unused if getattr(spec.inputs, key)]


def _sample(role: str, feed: Feed, resolution: Resolution) -> Iterator[str]:
    layer = feed.layer
    region = feed.box if role in _OWN_RESOLUTION else feed.box & layer.bounds
    box = Box.around(np.add(region.start, region.stop) // 2, (8, 64, 64)) & region
    if role.endswith(("_mask", "defects")) or not box.size:
        return
    if role == "affinities" and layer.channels == 1:
        yield "inputs.affinities has one channel: it is read as high on membranes."
    data = read_classes(layer, box, resolution) if role == "semantic" else layer.read(box)
    if role == "affinities":
        to_levels(data)
    if role not in ("clefts", "probability") and not data.any():
        yield f"inputs.{role} is all 0 in the middle of the box."
