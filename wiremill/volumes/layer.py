"""Read and write the voxels of Precomputed layers."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes import chunks
from wiremill.volumes.box import Box, Resolution, flip, triple
from wiremill.volumes.chunk_shards import Sharding, nearest_divisor, sharding_for
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer_description import LayerDescription
from wiremill.volumes.rows import encode_runs
from wiremill.volumes.store import Store

STORAGE_CHUNK = (32, 128, 128)
SHARD = (128, 512, 512)  # a task's box where layers are sharded: a bucket charges for each file
_IF_EMPTY = "; if absent chunks are empty space, set inputs.fill_missing, or import --fill-missing"


@dataclass(frozen=True)
class Layer(LayerDescription):
    """One scale of a layer, with its voxels.

    Arrays are (z, y, x) for one channel and (channel, z, y, x) for more.
    """

    _fetched: dict[int, bytes] | None = field(default=None, compare=False, repr=False)
    _unwritten: dict[int, bytes] | None = field(default=None, compare=False, repr=False)

    @classmethod
    def new(
        cls, store: Store, tasks: Grid, resolution: Resolution, dtype: str, channels: int = 1
    ) -> Layer:
        """A layer that `tasks` can fill without sharing a file. uint64 means labels."""
        chunk = triple(map(_storage_side, tasks.chunk, tasks.bounds.shape, STORAGE_CHUNK))
        labels = dtype == "uint64"
        encoding = "compressed_segmentation" if labels else "raw"
        key = "_".join(f"{nm:.10g}" for nm in flip(resolution))
        sharding = sharding_for(tasks, STORAGE_CHUNK) if store.sharded else None
        grid = sharding.grid if sharding else Grid(tasks.bounds, chunk)
        facts = store, grid, resolution, dtype, channels, labels, encoding
        return cls(*facts, key=key, own=True, sharding=sharding)

    def create(self, provenance: dict[str, Any]) -> None:
        """Write the metadata. `provenance["fingerprint"]` stands for the layer's content."""
        processing = [{"method": provenance, "by": "wiremill"}]
        record = {"description": "", "owners": [], "sources": [], "processing": processing}
        self.store.put_json("provenance", record)
        self.store.put_json("info", self.info())

    def has_ends(self) -> bool:
        """Whether the first and the last chunk are there."""
        return all(self.store.exists(self.file_name(i)) for i in (0, len(self.grid) - 1))

    def read(self, box: Box) -> np.ndarray:
        """The voxels of `box`. A chunk that is absent is an error, unless `fill_missing` is set."""
        if box not in self.bounds:
            raise WiremillError(f"{box} is outside {self.store}, which covers {self.bounds}")
        data = np.empty((self.channels, *box.shape), self.dtype)
        for index, encoding, encoded in self.fetched(box)._encoded_chunks(box):
            part = self.grid.box(index)
            shape, shared = (self.channels, *part.shape), part & box
            if encoded is not None:
                with self._decoding(index):
                    chunk = chunks.decode(encoded, encoding, shape, self.dtype, self.block)
                data[:, *shared.within(box)] = chunk[:, *shared.within(part)]
            elif self.fill_missing:
                data[:, *shared.within(box)] = 0
            else:
                raise self._missing(index)
        return data[0] if self.channels == 1 else data

    def fetched(self, box: Box) -> Layer:
        """This layer for many reads within `box`: they then share the requests for its shards."""
        if not self.sharding:
            return self
        indices, known = list(self.grid.touching(box)), self._fetched or {}
        wanted = [index for index in indices if index not in known]
        if not wanted:
            return self
        found = known | self.sharding.fetch(self.store / self.key, wanted)
        return replace(self, _fetched={index: found.get(index, b"") for index in indices})

    @contextmanager
    def writing(self) -> Iterator[Layer]:
        """This layer for many writes, which need to make whole shards only once the block ends."""
        if not self.sharding or self._unwritten is not None:
            yield self
            return
        unwritten = dict[int, bytes]()
        yield replace(self, _unwritten=unwritten)
        self.sharding.write(self.store / self.key, unwritten)

    def write(self, box: Box, data: np.ndarray) -> None:
        """Store the voxels of `box`, which must be whole files: a part would race with the rest."""
        data = data[None] if data.ndim == 3 else data
        if data.shape != (self.channels, *box.shape) or data.dtype != self.dtype:
            raise ValueError(f"{data.dtype} {data.shape} does not fit {box} of {self.store}")
        parts = {index: self.grid.box(index) for index in self.grid.touching(box)}
        if sum(part.size for part in parts.values()) != box.size or box not in self.bounds:
            raise ValueError(f"{box} is not made of whole chunks of {self.store}")
        with self.writing() as layer:
            for index, part in parts.items():
                voxels = data[:, *part.within(box)]
                layer._put(index, chunks.encode(voxels, self.encoding, self.block))

    def read_labels(self, box: Box) -> tuple[np.ndarray, np.ndarray]:
        """The ids in `box`, as (z, y, x) uint32 `labels` and sorted `ids`.

        `ids[labels]` is the volume, and `ids[0]` is 0.
        """
        layer, parts = self.fetched(box), [self.grid.box(n) & box for n in self.grid.touching(box)]
        runs = [encode_runs(layer.read(part)) for part in parts]
        ids = np.unique(np.concatenate([np.zeros(1, self.dtype), *(values for values, _ in runs)]))
        labels = np.empty(box.shape, np.uint32)
        for part, (values, lengths) in zip(parts, runs, strict=True):
            numbers = np.searchsorted(ids, values).astype(np.uint32)
            labels[part.within(box)] = np.repeat(numbers, lengths).reshape(part.shape)
        return labels, ids

    def write_labels(self, box: Box, labels: np.ndarray, ids: np.ndarray) -> None:
        """Store `ids[labels]`, for (z, y, x) `labels`, with one chunk of 64-bit ids at a time."""
        with self.writing() as layer:
            for part in map(self.grid.box, self.grid.touching(box)):
                layer.write(part, ids.take(labels[part.within(box)]))

    def ids_near(self, box: Box) -> np.ndarray:
        """The values in the chunks that `box` touches, of a layer that wiremill wrote."""
        layer, found = self.fetched(box), []
        for index in self.grid.touching(box):
            shape, encoded = (1, *self.grid.box(index).shape), layer._stored(index)
            with self._decoding(index):
                found.append(chunks.values(encoded, self.encoding, shape, self.dtype, self.block))
        return np.unique(np.concatenate(found))

    def copy_from(self, source: Layer, box: Box) -> None:
        """Store whole chunks of a layer that wiremill wrote; as they are, if it has this layout."""
        if self._layout != source._layout:
            self.write(box, source.read(box))
            return
        source = source.fetched(box)
        with self.writing() as layer:
            for index in self.grid.touching(box):
                layer._put(index, source._stored(index))

    def stores_the_same(self, other: Layer, box: Box) -> bool:
        """Whether two layers that wiremill wrote have the same bytes in the chunks of `box`."""
        if self._layout != other._layout:
            return False
        ours, theirs = self.fetched(box), other.fetched(box)
        return all(ours._stored(n) == theirs._stored(n) for n in self.grid.touching(box))

    @property
    def _layout(self) -> tuple[object, ...]:
        return self.grid, self.dtype, self.channels, self.encoding, self.block

    def _put(self, index: int, encoded: bytes) -> None:
        if self._unwritten is None:
            self.store.put(self.file_name(index), encoded, compress_in_bucket=True)
        else:
            self._unwritten[index] = Sharding.pack(encoded)

    def _get(self, index: int) -> bytes | None:
        """An encoded chunk; in a sharded layer, one that has been fetched."""
        if self._fetched is None:
            return self.store.get(self.file_name(index))
        with self._decoding(index):
            return Sharding.unpack(self._fetched[index]) if self._fetched[index] else None

    def _stored(self, index: int) -> bytes:
        if (encoded := self._get(index)) is None:
            raise self._missing(index)
        return encoded

    def _encoded_chunks(self, box: Box) -> Iterator[tuple[int, str, bytes | None]]:
        """The index, encoding and bytes of each chunk that `box` touches; None for an absent one.

        Our shards and plain local files are read here, which spares a task cloud-volume's import.
        """
        is_plain = self.sharding or (self.store.path and self.encoding in chunks.ENCODINGS)
        encoding, downloaded = self.encoding, None
        for index in self.grid.touching(box):
            encoded = self._get(index) if is_plain and downloaded is None else None
            if encoded is None and not self.sharding:
                if downloaded is None:
                    from wiremill.volumes.cloud import download

                    encoding, downloaded = download(self, box)
                encoded = downloaded.pop(index, None)
            yield index, encoding, encoded

    def _missing(self, index: int) -> DamagedFileError:
        return self._fault(index, "is missing" + ("" if self.own else _IF_EMPTY))

    def _fault(self, index: int, problem: str) -> DamagedFileError:
        return DamagedFileError((self.store / self.file_name(index)).url, problem)

    @contextmanager
    def _decoding(self, index: int) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise self._fault(index, f"is damaged: {error}") from None
        except (ImportError, NotImplementedError) as error:
            raise WiremillError(f"cannot read {self.store}: {error}") from None


def _storage_side(task: int, volume: int, wanted: int) -> int:
    """The divisor of a task's side that is nearest to the wanted one."""
    return min(wanted, volume) if task >= volume else nearest_divisor(task, wanted)
