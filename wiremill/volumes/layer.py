"""Precomputed layers."""

from __future__ import annotations

import hashlib
import json
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes import chunks
from wiremill.volumes.box import Box, Resolution, Triple, describe, flip, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import encode_runs
from wiremill.volumes.store import Store

STORAGE_CHUNK = (32, 128, 128)
_IF_EMPTY = "; if absent chunks are empty space, set inputs.fill_missing, or import --fill-missing"


@dataclass(frozen=True)
class Layer:
    """One scale of a layer. Making the object touches no storage, so a plan can name its outputs.

    Arrays are (z, y, x) for one channel and (channel, z, y, x) for more.
    """

    store: Store
    grid: Grid
    resolution: Resolution
    dtype: str
    channels: int = 1
    labels: bool = False
    encoding: str = "raw"
    block: Triple = (8, 8, 8)
    key: str = ""
    fill_missing: bool = False
    own: bool = False

    @classmethod
    def new(
        cls, store: Store, tasks: Grid, resolution: Resolution, dtype: str, channels: int = 1
    ) -> Layer:
        """A layer that `tasks` can fill without sharing a storage chunk. uint64 means labels."""
        chunk = triple(map(_storage_side, tasks.chunk, tasks.bounds.shape, STORAGE_CHUNK))
        labels = dtype == "uint64"
        encoding = "compressed_segmentation" if labels else "raw"
        key = "_".join(f"{nm:.10g}" for nm in flip(resolution))
        grid = Grid(tasks.bounds, chunk)
        return cls(store, grid, resolution, dtype, channels, labels, encoding, key=key, own=True)

    @classmethod
    def open(
        cls, url: str, *, resolution: Resolution | None = None, fill_missing: bool = False
    ) -> Layer:
        """The finest scale of the layer at `url`, or the scale at `resolution`."""
        store = Store(url)
        info = store.get_json("info")
        if info is None:
            raise WiremillError(
                f"there is no Precomputed layer at {store} (no info file); "
                "`wiremill import` makes one from other formats"
            )
        try:
            scale = _pick_scale(info["scales"], resolution, store)
            bounds = Box.at(flip(scale.get("voxel_offset", (0, 0, 0))), flip(scale["size"]))
            check_limits(bounds, str(store))
            return cls(
                store,
                Grid(bounds, triple(flip(scale["chunk_sizes"][0]))),
                flip(map(float, scale["resolution"])),
                np.dtype(info["data_type"]).name,
                int(info["num_channels"]),
                info["type"] == "segmentation",
                "sharded" if scale.get("sharding") else scale["encoding"],
                triple(flip(scale.get("compressed_segmentation_block_size") or (8, 8, 8))),
                scale["key"],
                fill_missing,
            )
        except (LookupError, TypeError, ValueError) as error:
            raise WiremillError(f"{store}/info does not describe a volume: {error!r}") from None

    @classmethod
    def open_scales(cls, url: str) -> list[Layer]:
        """Every scale, finest first."""
        sizes = sorted(
            (s["resolution"] for s in Store(url).get_json("info")["scales"]), key=math.prod
        )
        return [cls.open(url, resolution=flip(size)) for size in sizes]

    @property
    def bounds(self) -> Box:
        return self.grid.bounds

    @property
    def storage(self) -> float:
        """An estimate of the stored bytes."""
        return self.bounds.size * (
            0.4 if self.labels else self.channels * np.dtype(self.dtype).itemsize
        )

    def scale(self) -> dict[str, Any]:
        """The layer's entry among the scales of an info file."""
        scale = {
            "key": self.key,
            "encoding": self.encoding,
            "resolution": [int(nm) if nm == int(nm) else nm for nm in flip(self.resolution)],
            "voxel_offset": flip(self.bounds.start),
            "size": flip(self.bounds.shape),
            "chunk_sizes": [flip(self.grid.chunk)],
        }
        if self.encoding == "compressed_segmentation":
            scale["compressed_segmentation_block_size"] = flip(self.block)
        return scale

    def info(self) -> dict[str, Any]:
        return {
            "@type": "neuroglancer_multiscale_volume",
            "type": "segmentation" if self.labels else "image",
            "data_type": self.dtype,
            "num_channels": self.channels,
            "scales": [self.scale()],
        }

    def create(self, provenance: dict[str, Any]) -> None:
        """Write the metadata. `provenance["fingerprint"]` stands for the layer's content."""
        processing = [{"method": provenance, "by": "wiremill"}]
        record = {"description": "", "owners": [], "sources": [], "processing": processing}
        self.store.put_json("provenance", record)
        self.store.put_json("info", self.info())

    def identity(self, first_place: str | None = None) -> str:
        """A digest of the metadata and of the first, middle and last chunk.

        Wiremill's provenance names a layer's whole content. Another tool's layer is also known by
        its URL, or by its `first_place` if it has moved. An edit that leaves all of these alone
        goes unnoticed.
        """
        provenance = self.store.get("provenance") or b""
        where = "" if b'"by": "wiremill"' in provenance else first_place or self.store.url
        facts = [where, self.bounds.xyz, self.key, self.dtype, self.channels, self.fill_missing]
        digest = hashlib.sha256(json.dumps(facts).encode() + provenance)
        for index in {0, len(self.grid) // 2, len(self.grid) - 1}:
            name = self._name(self.grid.box(index))
            digest.update(self.store.get(name) or self.store.get(f"{name}.gz") or b"")
        return digest.hexdigest()[:16]

    def has_ends(self) -> bool:
        """Whether the first and the last chunk are there."""
        return all(self.store.exists(self._name(self.grid.box(i))) for i in (0, len(self.grid) - 1))

    def read(self, box: Box) -> np.ndarray:
        """The voxels of `box`. A chunk that is absent is an error, unless `fill_missing` is set."""
        if box not in self.bounds:
            raise WiremillError(f"{box} is outside {self.store}, which covers {self.bounds}")
        data = self._read_plain(box)
        if data is None:
            data = self._download(box)
        return data[0] if self.channels == 1 else data

    def write(self, box: Box, data: np.ndarray) -> None:
        """Store whole chunks. A write to part of a chunk would race with the rest of it."""
        data = data[None] if data.ndim == 3 else data
        if data.shape != (self.channels, *box.shape) or data.dtype != self.dtype:
            raise ValueError(f"{data.dtype} {data.shape} does not fit {box} of {self.store}")
        parts = [self.grid.box(index) for index in self.grid.touching(box)]
        if sum(part.size for part in parts) != box.size or box not in self.bounds:
            raise ValueError(f"{box} is not made of whole chunks of {self.store}")
        for part in parts:
            encoded = chunks.encode(data[:, *part.within(box)], self.encoding, self.block)
            self.store.put(self._name(part), encoded, compress_in_bucket=True)

    def read_labels(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """32-bit labels and sorted ids, such that `ids[labels]` is the volume and `ids[0]` is 0."""
        parts = [self.grid.box(index) & box for index in self.grid.touching(box)]
        runs = [encode_runs(self.read(part)) for part in parts]
        ids = np.unique(np.concatenate([np.zeros(1, self.dtype), *(values for values, _ in runs)]))
        labels = np.empty(box.shape, np.uint32)
        for part, (values, lengths) in zip(parts, runs, strict=True):
            numbers = np.searchsorted(ids, values).astype(np.uint32)
            labels[part.within(box)] = np.repeat(numbers, lengths).reshape(part.shape)
        return labels, ids

    def write_labels(self, box: Box, labels: np.ndarray, ids: np.ndarray) -> None:
        """Store `ids[labels]`, without ever holding more than a storage chunk of 64-bit ids."""
        for part in map(self.grid.box, self.grid.touching(box)):
            self.write(part, ids.take(labels[part.within(box)]))

    def ids_near(self, box: Box) -> np.ndarray:
        """The values in the chunks that `box` touches, of a layer that wiremill wrote."""
        found = []
        for part in map(self.grid.box, self.grid.touching(box)):
            with self._decoding(part):
                stored = self._stored(part), self.encoding, (1, *part.shape), self.dtype, self.block
                found.append(chunks.values(*stored))
        return np.unique(np.concatenate(found))

    def copy_from(self, source: Layer, box: Box) -> None:
        """Store whole chunks of a layer that wiremill wrote; as they are, if it has this layout."""
        if self._layout != source._layout:
            self.write(box, source.read(box))
            return
        for part in map(self.grid.box, self.grid.touching(box)):
            self.store.put(self._name(part), source._stored(part), compress_in_bucket=True)

    def stores_the_same(self, other: Layer, box: Box) -> bool:
        """Whether two layers that wiremill wrote have the same bytes in the chunks of `box`."""
        parts = map(self.grid.box, self.grid.touching(box))
        alike = self._layout == other._layout
        return alike and all(self._stored(part) == other._stored(part) for part in parts)

    def chunk_at(self, url: str) -> Box | None:
        """The voxels that the file at `url` holds, if it is a chunk of this layer."""
        folder, name = Store.holding(url)
        spans = re.findall(r"(-?\d+)-(-?\d+)", name)
        if folder != self.store / self.key or len(spans) != 3:
            return None
        return Box.from_xyz([int(span[end]) for end in (0, 1) for span in spans])

    def chunk_url(self, box: Box) -> str:
        return (self.store / self._name(box)).url

    def _name(self, box: Box) -> str:
        spans = zip(flip(box.start), flip(box.stop), strict=True)
        return f"{self.key}/" + "_".join(f"{a}-{b}" for a, b in spans)

    @property
    def _layout(self) -> tuple[object, ...]:
        return self.grid, self.dtype, self.channels, self.encoding, self.block

    def _stored(self, chunk: Box) -> bytes:
        return self.store.require(self._name(chunk))

    @contextmanager
    def _decoding(self, chunk: Box) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise DamagedFileError(self.chunk_url(chunk), f"is damaged: {error}") from None

    def _download(self, box: Box) -> np.ndarray:
        """Through cloud-volume. After an error, the chunks are tried one by one for the culprit."""
        from wiremill.volumes.cloud import Scale, UnreadableError

        scale = Scale(self.store, self.key, self.fill_missing, version=self)
        try:
            return scale.download(box)
        except UnreadableError as error:
            failure = WiremillError(f"cannot read {box} of {self.store}: {error}")
        hint = "" if self.own else _IF_EMPTY
        for part in map(self.grid.box, self.grid.touching(box)):
            try:
                scale.download(part)
            except UnreadableError as error:
                fault = f"is missing{hint}" if error.missing else f"is damaged: {error}"
                raise DamagedFileError(self.chunk_url(part), fault) from None
        raise failure

    def _read_plain(self, box: Box) -> np.ndarray | None:
        """Read uncompressed local chunks directly, which spares a task cloud-volume's import."""
        if self.store.path is None or self.encoding not in chunks.ENCODINGS:
            return None
        data = np.empty((self.channels, *box.shape), self.dtype)
        for part in map(self.grid.box, self.grid.touching(box)):
            encoded = self.store.get(self._name(part))
            if encoded is None:
                return None
            shape = (self.channels, *part.shape)
            with self._decoding(part):
                chunk = chunks.decode(encoded, self.encoding, shape, self.dtype, self.block)
            shared = part & box
            data[:, *shared.within(box)] = chunk[:, *shared.within(part)]
        return data


def check_limits(bounds: Box, name: str) -> None:
    """Neuroglancer's coordinates have 32 bits, and ids are made from voxel numbers."""
    if bounds.size > 1 << 56 or max(map(abs, bounds.xyz)) >= 1 << 31:
        raise WiremillError(f"{name} covers {bounds}; the most is 2**56 voxels, within 2**31")


def _pick_scale(scales: list[Any], resolution: Resolution | None, store: Store) -> Any:
    if resolution is None:
        return min(scales, key=lambda scale: math.prod(scale["resolution"]))
    for scale in scales:
        if np.allclose(flip(scale["resolution"]), resolution, rtol=1e-3):
            return scale
    offered = ", ".join(describe(flip(scale["resolution"])) for scale in scales)
    raise WiremillError(f"{store} has no scale at {describe(resolution)} nm, only {offered}")


def _storage_side(task: int, volume: int, wanted: int) -> int:
    """The divisor of a task's side that is nearest to the wanted one."""
    if task >= volume:
        return min(wanted, volume)
    divisors = (n for n in range(1, task + 1) if task % n == 0)
    return min(divisors, key=lambda n: abs(math.log(n / wanted)))
