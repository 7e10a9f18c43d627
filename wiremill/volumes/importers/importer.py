"""Copy an array from another format into a Precomputed layer."""

import hashlib
import json
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, Resolution, Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.importers.source import Kind, Source, from_array
from wiremill.volumes.layer import STORAGE_CHUNK, Layer
from wiremill.volumes.store import Store

_SLAB_BYTES = 1 << 28
_UNFINISHED = "unfinished-import"
MAX_VOXELS = 1 << 56


def import_volume(
    source: Source,
    store: Store,
    *,
    resolution: Resolution,
    kind: Kind,
    offset: Triple = (0, 0, 0),
    track: Callable[[Grid], Iterable[Box]] = iter,
) -> Layer:
    """Stream `source` into `store`, or go on where an earlier import of it stopped.

    The metadata comes last, so half an import never opens.
    """
    channels = _channels(source, kind)
    dtype = _stored_dtype(source.dtype, kind)
    store.check_writable()
    if next(store.names(), None) is not None and not store.exists(_UNFINISHED):
        raise WiremillError(f"{store} is not empty; import into a new folder, or remove it first")

    bounds = Box.at(offset, source.shape[-3:])
    slabs = Grid(bounds, _slab(source))
    layer = Layer.new(store, slabs, resolution, dtype, channels)
    if bounds.size > MAX_VOXELS or max(map(abs, bounds.xyz)) >= 1 << 31:
        raise WiremillError(f"the source covers {bounds}; the most is 2**56 voxels, within 2**31")
    marks, digest = store / _UNFINISHED, hashlib.sha256()
    if (earlier := marks.get_json("info")) and earlier != json.loads(json.dumps(layer.info())):
        for name in (earlier["scales"][0]["key"], _UNFINISHED):
            store.delete(name)
    marks.put_json("info", layer.info())
    for number, box in enumerate(track(slabs)):
        stamp = source.stamp and source.stamp(box.within(bounds))
        done = marks.get_json(str(number))
        if not (stamp and done and done["stamp"] == stamp):
            marks.delete(str(number))
            done = {"stamp": stamp, "digest": _copy(source, layer, box, kind)}
            marks.put_json(str(number), done)
        digest.update(done["digest"].encode())
    layer.create({"task": "import", "kind": kind, "fingerprint": digest.hexdigest()[:16]})
    store.delete(_UNFINISHED)
    return layer


def _copy(source: Source, layer: Layer, box: Box, kind: Kind) -> str:
    """Returns a digest of the voxels."""
    try:
        data = source.read(box.within(layer.bounds))
    except (OSError, ValueError) as error:
        cause = str(error).split(" [")[0]
        raise WiremillError(f"cannot read {box} of the source: {cause}") from None
    _check_values(data, kind, box)
    data = np.ascontiguousarray(data, layer.dtype)
    layer.write(box, data)
    return hashlib.sha256(data.data).hexdigest()


def store_array(
    array: Any,
    store: Store,
    resolution: Resolution,
    offset: Triple = (0, 0, 0),
    kind: Kind = "labels",
) -> str:
    """Make a layer of an array, and return its URL."""
    import_volume(from_array(array), store, resolution=resolution, kind=kind, offset=offset)
    return store.url


def _slab(source: Source) -> Triple:
    """How much to read at once."""
    if not source.by_section:
        return STORAGE_CHUNK[0], 1024, 1024
    height, width = source.shape[-2:]
    return (
        int(np.clip(_SLAB_BYTES // (height * width * source.dtype.itemsize), 1, STORAGE_CHUNK[0])),
        height,
        width,
    )


def _channels(source: Source, kind: Kind) -> int:
    shape = source.shape
    if 0 in shape:
        raise WiremillError(f"the source is empty: its shape is {shape}")
    if len(shape) == 3 or (len(shape) == 4 and shape[0] == 1):
        return 1
    if kind == "affinities" and len(shape) == 4 and shape[0] in (3, 4):
        return shape[0]
    wanted = "(channel, z, y, x) with 1, 3 or 4 channels" if kind == "affinities" else "(z, y, x)"
    hint = "; for affinities, pass --kind affinities" if len(shape) == 4 and kind == "image" else ""
    raise WiremillError(f"the source's shape is {shape}, but {kind} must be {wanted}{hint}")


def _stored_dtype(dtype: np.dtype, kind: Kind) -> str:
    if kind == "labels" and dtype.kind in "uib":
        return "uint64"
    if kind != "labels" and dtype.kind == "f":
        return "float32"
    if dtype.name == "uint8" or (kind == "image" and dtype.name in ("uint16", "int8", "int16")):
        return dtype.name
    wanted = {
        "image": "of 8 or 16 bits, or floats; for a segmentation, pass --kind labels",
        "labels": "integers",
        "affinities": "uint8 or floats",
    }
    raise WiremillError(f"the source holds {dtype.name}, but {kind} must be {wanted[kind]}")


def _check_values(data: np.ndarray, kind: Kind, box: Box) -> None:
    if kind == "labels" and data.dtype.kind == "i" and data.min() < 0:
        raise WiremillError(f"the source has the negative label {data.min()} in {box}")
    if data.dtype.kind != "f":
        return
    if not np.isfinite(data).all():
        raise WiremillError(f"the source has NaN or infinite values in {box}")
    if kind == "affinities" and (data.min() < 0 or data.max() > 1):
        raise WiremillError(
            f"affinities must lie between 0 and 1, but run from {data.min():g} to {data.max():g} "
            f"in {box}; save a 0..255 range as uint8"
        )
