"""The key `inputs`: open the given layers, and check that they fit their roles and each other."""

from collections.abc import Callable, Iterable, Mapping

from wiremill.engine.settings import Location, Settings, VoxelSize
from wiremill.engine.stage import Feed, Stage
from wiremill.errors import DamagedFileError, WiremillError, blaming
from wiremill.volumes import contents
from wiremill.volumes.box import Box, describe, flip
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import covers, footprint

_INTEGERS = ("uint8", "uint16", "uint32", "uint64", "int8", "int16", "int32", "int64")
_PROBABILITIES = ("uint8", "float32")
_ANY = (*_INTEGERS, "float32")
# The data types that each role allows, by its number of channels.
ROLES: dict[str, dict[int, tuple[str, ...]]] = {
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


class Inputs(Settings):
    """What the run starts from. Layers are Precomputed, by path or URL."""

    tiles: Location | None = None
    """A list of tiles, or a folder of lists: CSV of `path,x,y,z` in pixels, or another tool's."""
    image: Location | None = None
    """The image: one channel. It is taken as aligned, unless the spec has `align`."""
    affinities: Location | None = None
    """Channels x, y, z and optionally myelin; or one channel that is high on membranes."""
    segmentation: Location | None = None
    """Cell ids, for synapses, meshes or skeletons without `segment`."""
    clefts: Location | None = None
    """Cleft probability or cleft labels, in place of the cleft net."""
    probability: Location | None = None
    """The probability of any kind of object, or its labels, for `components`."""
    semantic: Location | None = None
    """At any voxel size: 1 soma, 2 axon, 3 dendrite, 4 glia, 5 vessel; or a channel for each."""
    tissue: Location | None = None
    """In place of the tissue net, at any voxel size: 1 neuropil, 2 nucleus, 3 myelin, 4 vessel."""
    somata: Location | None = None
    """A CSV file of `x,y,z` voxels, one row for each cell body. No two end up merged."""
    input_mask: Location | None = None
    """A layer at any voxel size. Where it is not 0, the nets take the image as missing."""
    output_mask: Location | None = None
    """A layer at any voxel size. Where it is not 0, nets are not run and affinities count as 0."""
    defects: Location | None = None
    """For `align`, in place of the detector: a layer that is not 0 on folds, cracks and resin."""
    crack_points: Location | None = None
    """For `align`: pairs of points, as CSV of `x1,y1,z1,x2,y2,z2` or as Neuroglancer's lines."""
    truth: Location | None = None
    """True cell ids, with 0 for unlabelled. The run is scored where it has them."""
    true_synapses: Location | None = None
    """A CSV file of `x,y,z,pre_id,post_id` in voxels, to be scored beside `truth`."""
    true_skeletons: Location | None = None
    """An SWC file in nm, or a folder of them, to be scored beside `truth`."""
    resolution: VoxelSize | None = None
    """In nm: the voxel size of tiles, or which scale of layers to use, by default the finest."""
    invert: bool | None = None
    """Membranes are bright, so models must see the image inverted. By default, as `adapt` found."""
    fill_missing: bool = False
    """Read chunks that are absent from an input as zeros. By default they are an error."""


def open_inputs(
    inputs: Inputs, bbox: Box | None, name: Callable[[Layer], str] = lambda layer: ""
) -> dict[str, Feed]:
    """Each given layer by its role. The first sets the voxel size and, without `bbox`, the box.

    `name` gives the digest that stands for a layer's voxels, which only a plan needs.
    """
    feeds, box = dict[str, Feed](), bbox
    resolution = flip(inputs.resolution) if inputs.resolution else None
    for role in (role for role in ROLES if getattr(inputs, role)):
        with blaming(f"inputs.{role}"):
            scale = None if role in OWN_RESOLUTION else resolution
            layer = Layer.open(
                getattr(inputs, role), resolution=scale, fill_missing=inputs.fill_missing
            )
            _check_form(layer, role)
            if inputs.tiles:  # the box is not known until they are read
                feeds[role] = Feed(layer, layer.bounds, name(layer))
                continue
            if not feeds or not resolution:
                resolution = layer.resolution
            box = box or layer.bounds
            if not layer.bounds.size:
                raise WiremillError(f"{layer.store} has no voxels")
            if role in OWN_RESOLUTION:
                if not covers(layer, box, resolution):
                    raise WiremillError(
                        f"{layer.store} covers {layer.bounds} at {describe(layer.resolution)} nm, "
                        f"which is not all of the run's box {box}"
                    )
            elif role != "truth" and box not in layer.bounds:
                what = "bbox" if bbox else "the run's box"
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
    forms = ROLES[role]
    if layer.channels not in forms:
        allowed = " or ".join(map(str, forms))
        raise WiremillError(f"{layer.store} has {layer.channels} channels, but must have {allowed}")
    if layer.dtype not in forms[layer.channels]:
        allowed = ", ".join(forms[layer.channels])
        raise WiremillError(f"{layer.store} holds {layer.dtype}, but must hold one of {allowed}")
