"""Copy an array from another format into a Precomputed layer."""

import hashlib
import json
import zlib
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from wiremill.errors import WiremillError, note
from wiremill.volumes.box import Box, Resolution, Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.importers.source import Kind, Source, from_array
from wiremill.volumes.layer import STORAGE_CHUNK, Layer
from wiremill.volumes.layer_description import check_limits
from wiremill.volumes.store import Store

CREMI_IGNORED = np.uint64(2**64 - 2)  # and one more is its background
_SLAB = (STORAGE_CHUNK[0], 1024, 1024)
_WHITE = {"bool": 1, "uint16": 65535}  # probabilities of these types become floats
_UNFINISHED = "unfinished-import"
LEASES = ".importing"  # where `wiremill import` claims the folder


def import_volume(
    source: Source,
    store: Store,
    *,
    resolution: Resolution,
    kind: Kind,
    offset: Triple = (0, 0, 0),
    sharded: bool | None = None,
    track: Callable[[Grid], Iterable[Box]] = iter,
) -> Layer:
    """Stream `source` into `store`, or go on where an earlier import of it stopped.

    The metadata comes last, so half an import never opens. By default, a new layer is `sharded`
    in a bucket only.
    """
    channels = _channels(source, kind)
    dtype = _stored_dtype(source.dtype, kind)
    store.check_writable()
    occupied = any(not name.startswith(f"{LEASES}/") for name in store.names())
    if occupied and not store.exists(_UNFINISHED):
        raise WiremillError(f"{store} is not empty; import into a new folder, or remove it first")

    bounds = Box.at(offset, source.shape[-3:])
    check_limits(bounds, "the source")
    slabs = Grid(bounds, source.slab or _SLAB)
    marks, digest = store / _UNFINISHED, hashlib.sha256()
    earlier = marks.get_json("info")
    if sharded is None:
        sharded = "sharding" in earlier["scales"][0] if earlier else store.path is None
    layer = Layer.new(Store(store.url, sharded), slabs, resolution, dtype, channels)
    if earlier and earlier != json.loads(json.dumps(layer.info())):
        for name in (earlier["scales"][0]["key"], _UNFINISHED):
            store.delete(name)
    marks.put_json("info", layer.info())
    for number, box in enumerate(track(slabs)):
        stamp = source.stamp and source.stamp(box.within(bounds))
        done = marks.get_json(str(number))
        if not (stamp and done and done["stamp"] == stamp):
            if done:
                marks.delete(str(number))
            done = {"stamp": stamp, "digest": _copy(source, layer, box, kind)}
            marks.put_json(str(number), done)
        digest.update(done["digest"].encode())
    layer.create({"task": "import", "kind": kind, "fingerprint": digest.hexdigest()[:16]})
    store.delete(_UNFINISHED)
    return layer


def _copy(source: Source, layer: Layer, box: Box, kind: Kind) -> str:
    """Copy one slab into the layer, and return a digest of its voxels."""
    try:
        data = source.read(box.within(layer.bounds))
    except MemoryError:
        raise WiremillError(
            f"{box} of the source does not fit in memory; save such sections as tiled TIFF"
        ) from None
    except (OSError, ValueError, EOFError, RuntimeError, zlib.error) as error:
        cause = str(error).split(" [")[0]
        raise WiremillError(f"cannot read {box} of the source: {cause}") from None
    _check_values(data, kind, box)
    if kind == "affinities" and data.dtype.name in _WHITE:
        data = data / np.float32(_WHITE[data.dtype.name])
    data = np.require(data, layer.dtype, ["C", "W"])  # the labels' encoder refuses read-only data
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


def _channels(source: Source, kind: Kind) -> int:
    shape = source.shape
    if 0 in shape:
        raise WiremillError(f"the source is empty: its shape is {shape}")
    if len(shape) == 3 or (len(shape) == 4 and shape[0] == 1):
        return 1
    if kind == "affinities" and len(shape) == 4 and shape[0] in (3, 4):
        return shape[0]
    wanted = "(channel, z, y, x) with 1, 3 or 4 channels" if kind == "affinities" else "(z, y, x)"
    hint = f"; choose one of its {shape[0]} channels with --channel" if len(shape) == 4 else ""
    hint += ", or pass --kind affinities" if hint and kind == "image" and shape[0] in (3, 4) else ""
    raise WiremillError(f"the source's shape is {shape}, but {kind} must be {wanted}{hint}")


def _stored_dtype(dtype: np.dtype, kind: Kind) -> str:
    if kind == "labels" and dtype.kind in "uibf":
        return "uint64"
    if dtype.kind == "f" or (kind == "affinities" and dtype.name in _WHITE):
        return "float32"
    if dtype.name == "uint8" or (kind == "image" and dtype.name in ("uint16", "int8", "int16")):
        return dtype.name
    wanted = {
        "image": "of 8 or 16 bits, or floats; for a segmentation, pass --kind labels",
        "labels": "integers",
        "affinities": "of 8 or 16 bits without a sign, or floats",
    }
    raise WiremillError(f"the source holds {dtype.name}, but {kind} must be {wanted[kind]}")


def _check_values(data: np.ndarray, kind: Kind, box: Box) -> None:
    if kind == "labels" and data.dtype.kind in "if" and data.min() < 0:
        raise WiremillError(f"the source has the negative label {data.min()} in {box}")
    if kind == "labels" and data.dtype == np.uint64 and data.max() >= CREMI_IGNORED:
        note(f"the id {data.max()} is kept as a cell, though some tools mean background by it")
    if data.dtype.kind != "f":
        return
    if not np.isfinite(data).all():
        raise WiremillError(f"the source has NaN or infinite values in {box}")
    if kind == "labels" and (data % 1).any():
        raise WiremillError(f"labels must be integers, but the source has fractions in {box}")
    if kind == "labels" and data.max() > 2 ** (np.finfo(data.dtype).nmant + 1):
        raise WiremillError(f"the id {data.max():.0f} is too large for {data.dtype} to be exact")
    if kind == "affinities" and (data.min() < 0 or data.max() > 1):
        raise WiremillError(
            f"affinities must lie between 0 and 1, but run from {data.min():g} to {data.max():g} "
            f"in {box}; save a 0..255 range as uint8"
        )
