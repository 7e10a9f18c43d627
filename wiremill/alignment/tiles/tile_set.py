"""A run's tiles, as they were listed when it began.

Lists are read once and a copy goes into the run's folder. Tasks then load an index and their own
section, and sections that arrive meanwhile do not disturb them.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import zstandard

from wiremill.alignment.stored import read_record, stored_tile, write_record
from wiremill.alignment.tiles.listing import Section, digest_of, read_sections
from wiremill.alignment.tiles.recognition import Known, write_checksums
from wiremill.alignment.tiles.render_json import tile_spec
from wiremill.alignment.tiles.tile import Tile, read_header
from wiremill.alignment.transforms import Polynomial
from wiremill.engine.folder.moves import Move
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.stage import WORK
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes.box import Box, triple
from wiremill.volumes.store import Store

_INDEX = "index.json"
# What this process read last, and has yet to store: the index, and each section's tiles.
_FRESH: dict["TileSet", tuple[dict[str, Any], dict[str, bytes]]] = {}


class Entry(NamedTuple):
    """A section in the index: its digest as `listed`, its number of `tiles`, and the first's size.

    `extent` is x, y as listed, and `shift` is how far it was then moved, to lie on the first.
    """

    z: int
    listed: str
    tiles: int
    size: list[int]
    extent: list[list[float]]
    shift: list[float]

    @property
    def digest(self) -> str:
        return digest_of([self.listed, self.shift])


class Since(NamedTuple):
    """How many sections are the `same` as in the tile set with `digest`, `added` and `lost`."""

    digest: str | None
    same: int
    added: int
    lost: int

    @classmethod
    def of(cls, digest: str | None, before: Mapping[int, str], entries: list[Entry]) -> Self:
        """Compare `entries` with the digests that the sections had `before`, by z."""
        same = sum(before.get(entry.z) == entry.listed for entry in entries)
        still = sum(entry.z in before for entry in entries)
        return cls(digest, same, len(entries) - still, len(before) - still)


@dataclass(frozen=True)
class TileSet:
    """All of a run's tiles, by section. Without `images`, no tile's file is touched.

    `digest` stands for the tiles' content, and `version` for their files' paths and dates too.
    `unproven` are the sections that were recognised without proof; see `recognition`. `since` tells
    how they differ from those of the folder's last run.
    """

    store: Store
    images: bool
    digest: str
    version: str
    unproven: tuple[int, ...] = field(default=(), compare=False)
    since: Since | None = field(default=None, compare=False)

    @classmethod
    def read(cls, url: str, images: bool, output: Store) -> Self:
        store = output / WORK / "tiles"
        before = _stored_index(store)
        digests = {row[0]: Entry(*row).listed for row in before["sections"]}
        known = Known(store, digests, before.get("seen", {}), stored_move(output))
        entries, files, seen, channels = [], {}, {}, dict[str, str]()
        for section in read_sections(url, images):
            first, specs = section.tiles[0], list(map(tile_spec, section.tiles))
            facts = len(specs), first.size.tolist(), section.extent.tolist()
            listed = known.digest(section)
            entries.append(Entry(section.z, listed, *facts, [0, 0]))
            seen[listed] = section.digest
            files[listed] = zstandard.compress(json.dumps(specs).encode())
            if images and not channels:
                urls = {"": first.url} | dict(first.channels)
                channels = {name: read_header(file)[2] for name, file in urls.items()}
        entries.sort()
        if entries[-1].z - entries[0].z > 100 * len(entries):
            raise WiremillError(f"z in {Store(url)} must count sections, but has gaps of hundreds")
        index = {"sections": [_near(e, entries[0]) for e in entries], "channels": channels}
        since = Since.of(before.get("digest"), known.first, entries)
        tiles = cls(store, images, digest_of(index), digest_of(seen), (*known.unproven,), since)
        _FRESH.clear()
        _FRESH[tiles] = index | {"digest": tiles.digest, "seen": seen, "output": output.url}, files
        return tiles

    @classmethod
    def saved(cls, images: bool, output: Store) -> Self:
        store = output / WORK / "tiles"
        index = read_record(store, _INDEX)
        return cls(store, images, index["digest"], digest_of(index.get("seen")))

    def save(self) -> None:
        (index, files), stored = _FRESH[self], set(self.store.names()) - {_INDEX}
        before = _stored_index(self.store).get("seen", {})
        for name, data in files.items():
            if name not in stored or before.get(name, name) != index["seen"][name]:
                self.store.put(name, data)
        write_record(self.store, _INDEX, index)
        for name in {name.partition("/")[0] for name in stored}:
            if name.partition(".")[0] not in files:
                self.store.delete(name)

    def save_checksums(self, z: int, tiles: Mapping[int, Tile]) -> None:
        write_checksums(self.store, self.entries[z].listed, tiles)

    @property
    def entries(self) -> dict[int, Entry]:
        """The sections by z, in order."""
        return _index(self)[0]

    @property
    def first(self) -> Entry:
        return next(iter(self.entries.values()))

    @property
    def channels(self) -> dict[str, str]:
        """Each channel's data type, by its name. The first one's name is empty."""
        return _index(self)[1]

    def section(self, z: int) -> Section:
        entry, fresh = self.entries[z], _FRESH.get(self)
        try:
            data = fresh[1][entry.listed] if fresh else self.store.require(entry.listed)
            tiles = map(stored_tile, json.loads(zstandard.decompress(data)))
        except zstandard.ZstdError:
            raise DamagedFileError(
                (self.store / entry.listed).url, "is damaged; remove it"
            ) from None
        shift = Polynomial.shift(*entry.shift)
        shifted = (replace(tile, place=tile.place.followed(shift)) for tile in tiles)
        return Section(z, tuple(shifted), entry.digest)

    def files(self, z: int) -> tuple[Tile, ...]:
        """A section's tiles, with the paths that they have now. A montage has those that it saw."""
        return _files(self, z)

    def canvas(self, margin: float, steady: bool) -> Box:
        """The z, y, x box that all sections cover, with `margin` pixels in which tiles can move.

        A `steady` one has a little more, and grows in steps, so that most new sections fit in.
        """
        extents = np.array([np.add(e.extent, e.shift) for e in self.entries.values()]) + 0.5
        outwards = np.array([[-1], [1]])
        beyond = ((extents - extents[0]) * outwards).max(0)
        if steady:
            beyond = (np.ceil(beyond / margin - 0.5) + 0.5) * margin
        low, high = np.ceil(extents[0] * outwards + beyond + margin) * outwards
        return Box(triple([self.first.z, *low[::-1]]), triple([max(self.entries) + 1, *high[::-1]]))


@lru_cache(maxsize=2)
def _index(tiles: TileSet) -> tuple[dict[int, Entry], dict[str, str]]:
    index = _FRESH[tiles][0] if tiles in _FRESH else read_record(tiles.store, _INDEX)
    return {row[0]: Entry(*row) for row in index["sections"]}, index["channels"]


@lru_cache(maxsize=4)
def _files(tiles: TileSet, z: int) -> tuple[Tile, ...]:
    return tiles.section(z).tiles


def _stored_index(store: Store) -> dict[str, Any]:
    try:
        return read_record(store, _INDEX)
    except DamagedFileError:
        return {"sections": []}


def stored_move(output: Store) -> Move:
    """How the folder has moved since the paths of its tiles were stored."""
    before = _stored_index(output / WORK / "tiles").get("output")
    return Move(before, output.url) if before else RunFolder(output).move


def _near(entry: Entry, first: Entry) -> Entry:
    """Sections that the stage has wholly apart, as along a tape, are laid on the first."""
    extent, other = np.array(entry.extent), np.array(first.extent)
    if ((extent[0] < other[1]) & (extent[1] > other[0])).all():
        return entry
    return entry._replace(shift=np.rint(other.mean(0) - extent.mean(0)).tolist())
