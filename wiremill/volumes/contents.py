"""Know a layer by its voxels, whatever its name, its provenance or its chunks.

Up to a billion voxels, all are read, and read again only when a file's size or date has changed. Of
a larger layer a sample is read, and the files' sizes and dates stand for the rest.
"""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import islice
from typing import Any, Self

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.layer_description import FOREIGN_SHARDS

_BLOCK = (32, 256, 256)  # the voxels that share a checksum
_MOST_READ = 1 << 30  # voxels: a few seconds of reading
_MOST_REREAD = 1 << 27  # voxels that are read each time, where files have no dates
_MOST_LISTED = 1_000_000  # files: a few seconds of listing
_SAMPLES = 16
_MOST_GAPS = 256  # that are recorded


@dataclass(frozen=True)
class Files:
    """A layer's files: a digest of their names and `sizes`, one of their `dates`, and the dates of
    a `sample` of them. `filled` are the names, without suffixes, of those that hold anything.

    All are empty if there are too many files to list, or the server lists none.
    """

    sizes: str = ""
    dates: str = ""
    sample: tuple[int, ...] = ()
    filled: frozenset[str] = field(default=frozenset(), compare=False)

    @classmethod
    def of(cls, layer: Layer) -> Self:
        if len(layer.files) > _MOST_LISTED or layer.store.url.startswith("http"):
            return cls()
        rows = sorted((layer.store / layer.key).listing())
        dates = [date for _, _, date in rows]
        sample = tuple(dates[number] for number in _spread(len(dates), _SAMPLES))
        filled = frozenset(name.partition(".")[0] for name, size, _ in rows if size)
        return cls(_digest([row[:2] for row in rows]), _digest(dates), sample, filled)

    def is_copy_of(self, earlier: "Files") -> bool:
        """Whether the sizes stayed while every date changed. An edit leaves most dates alone."""
        pairs = zip(self.sample, earlier.sample, strict=False)
        return self.sizes == earlier.sizes and all(now != before for now, before in pairs)


@dataclass(frozen=True)
class Contents:
    """What was seen of a layer. `name` stands for its voxels in fingerprints and in `run.json`.

    `form` is a digest of its extent, voxel size and type. `blocks` has a checksum for each block
    that was read, with spaces between them. `gaps` are its chunks that were missing or damaged,
    which count as zeros.
    """

    name: str
    form: str
    blocks: str
    gaps: tuple[Box, ...]
    files: Files

    @classmethod
    def of(cls, layer: Layer, earlier: "Contents | None" = None) -> Self:
        """Look at a layer. `earlier` is what was last seen there, which may spare the reading."""
        form, files = _form(layer), Files.of(layer)
        trusted = any(files.sample) or layer.bounds.size > _MOST_REREAD
        if trusted and earlier and (earlier.form, earlier.files, earlier.gaps) == (form, files, ()):
            blocks, gaps = earlier.blocks, earlier.gaps
        else:
            blocks, gaps = (_read if trusted else _read.__wrapped__)(layer, files)
        unread = [files.sizes, files.dates] if is_sampled(layer) else []
        return cls(_digest([form, blocks, *unread]), form, blocks, gaps, files)

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> Self:
        files = Files(keys["sizes"], keys["dates"], tuple(keys["sample"]))
        gaps = tuple(map(Box.from_xyz, keys["gaps"]))
        return cls(keys["name"], keys["form"], keys["blocks"], gaps, files)

    def to_json(self) -> dict[str, Any]:
        gaps = [gap.xyz for gap in self.gaps[:_MOST_GAPS]]
        files = {key: getattr(self.files, key) for key in ("sizes", "dates", "sample")}
        return {"name": self.name, "form": self.form, "blocks": self.blocks, "gaps": gaps} | files

    def is_still(self, earlier: "Contents", layer: Layer, mended: bool) -> bool:
        """Whether `layer`, which has these contents, is the one that was seen `earlier`.

        No result rests on a gap, so it may have closed. `mended`: a run has failed on one of the
        files, so those of a large layer may have changed too.
        """
        if self.form != earlier.form:
            return False
        blocks = zip(_boxes(layer), self.blocks.split(), earlier.blocks.split(), strict=True)
        for box, now, before in blocks:
            if now != before and not (
                earlier.gaps and earlier._fits(layer, box, before, self.gaps)
            ):
                return False
        same_files = self.files == earlier.files or self.files.is_copy_of(earlier.files)
        return same_files or mended or not is_sampled(layer)

    def resembles(self, layer: Layer) -> bool:
        """Whether the first, the middle and the last block of `layer` are as in these contents."""
        if _form(layer) != self.form:
            return False
        boxes, checksums = _boxes(layer), self.blocks.split()
        return all(self._fits(layer, boxes[n], checksums[n]) for n in _spread(len(boxes), 3))

    def _fits(self, layer: Layer, box: Box, checksum: str, others: tuple[Box, ...] = ()) -> bool:
        """Whether a block of `layer` has a checksum, but for these gaps and some `others`."""
        return _checksum(layer, box, {*self.gaps, *others}.__contains__)[0] == checksum


def is_sampled(layer: Layer) -> bool:
    """Whether a layer is too large for all its voxels to be read."""
    return layer.bounds.size > _MOST_READ


def check_whole(layer: Layer, box: Box) -> None:
    """Raise the error that reading `box` would, as far as the checksums and a listing can tell."""
    seen = Contents.of(layer)
    suspects = [gap for gap in seen.gaps if (gap & box).size]
    if is_sampled(layer) and seen.files.sizes:
        chunks = map(layer.grid.box, layer.grid.touching(box))
        suspects += islice(filter(partial(_lacks, layer, seen.files), chunks), 1)
    for suspect in suspects:
        layer.read(suspect)


def voxel_digest(layer: Layer) -> str:
    """A digest of a layer's voxels, wherever it lies; for a large layer, of a sample."""
    seen = Contents.of(layer)
    return _digest([seen.form, seen.blocks])


def glance(layer: Layer) -> str:
    """A digest of three blocks. It tells layers apart at no cost, but misses most edits."""
    boxes = _boxes(layer)
    checksums = (_checksum(layer, boxes[n], lambda _: False)[0] for n in _spread(len(boxes), 3))
    return _digest([_form(layer), *checksums])


def _form(layer: Layer) -> str:
    return _digest([layer.bounds.xyz, layer.resolution, layer.dtype, layer.channels, layer.labels])


def _boxes(layer: Layer) -> list[Box]:
    grid = Grid(layer.bounds, _BLOCK)
    return [grid.box(n) for n in _spread(len(grid), _SAMPLES if is_sampled(layer) else len(grid))]


@lru_cache(maxsize=8)
def _read(layer: Layer, files: Files) -> tuple[str, tuple[Box, ...]]:
    """The `blocks` and the `gaps` of a layer."""
    found = [_checksum(layer, box, partial(_lacks, layer, files)) for box in _boxes(layer)]
    gaps = dict.fromkeys(gap for _, of_block in found for gap in of_block)
    return " ".join(checksum for checksum, _ in found), tuple(gaps)


def _lacks(layer: Layer, files: Files, chunk: Box) -> bool:
    """Whether the listing shows that a chunk cannot be read."""
    if not files.sizes or layer.fill_missing or layer.encoding == FOREIGN_SHARDS:
        return False
    name = layer.file_name(next(layer.grid.touching(chunk))).removeprefix(f"{layer.key}/")
    return name.partition(".")[0] not in files.filled


def _checksum(layer: Layer, box: Box, is_gap: Callable[[Box], bool]) -> tuple[str, list[Box]]:
    """A block's checksum and its gaps: the known ones, and the chunks that cannot be read."""
    chunks = [layer.grid.box(index) for index in layer.grid.touching(box)]
    gaps, voxels = list(filter(is_gap, chunks)), None
    if not gaps:
        with suppress(WiremillError):
            voxels = layer.read(box)
    if voxels is None:
        voxels = np.zeros((layer.channels, *box.shape), layer.dtype)
        for chunk in (chunk for chunk in chunks if not is_gap(chunk)):
            try:
                voxels[:, *(chunk & box).within(box)] = layer.read(chunk & box)
            except WiremillError:  # the task that needs the chunk names it
                gaps.append(chunk)
    return hashlib.sha256(voxels.tobytes()).hexdigest()[:12], gaps


def _spread(count: int, most: int) -> list[int]:
    """Up to `most` of the numbers under `count`, evenly, with the first and the last."""
    if count <= most:
        return list(range(count))
    return [number * (count - 1) // (most - 1) for number in range(most)]


def _digest(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]
