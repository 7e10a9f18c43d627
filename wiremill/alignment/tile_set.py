"""All tiles of a run, by section."""

import hashlib
import json
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from wiremill.alignment.render_json import tile_spec
from wiremill.alignment.tile_lists import read_tile_list
from wiremill.alignment.tiles import Tile, read_header
from wiremill.alignment.transforms import Chain, Polynomial, pixel_domain
from wiremill.errors import WiremillError
from wiremill.volumes.box import Box, triple
from wiremill.volumes.store import Store

_LISTS = (".csv", ".tsv", ".txt", ".json")
_OPENED = 2000  # up to this many tiles, each one's size is read; beyond, a section's first
_FARTHEST = 1 << 30


@dataclass(frozen=True, eq=False)
class Section:
    """`digest` changes when a tile is moved, or its file is written again."""

    z: int
    tiles: tuple[Tile, ...]
    digest: str

    @cached_property
    def extents(self) -> np.ndarray:
        """Each tile's lowest and highest corner, as the stage has them."""
        return np.stack([tile.place.extent() for tile in self.tiles])

    @property
    def extent(self) -> np.ndarray:
        return np.stack([self.extents[:, 0].min(0), self.extents[:, 1].max(0)])


@dataclass(frozen=True)
class TileSet:
    """A list of tiles, or a folder of lists. Without `images`, no tile's file is touched."""

    url: str
    images: bool
    digest: str

    @classmethod
    def open(cls, url: str, images: bool = True) -> Self:
        sections = _read(url, images)
        _LOADED[url] = (digest := _digest([section.digest for section in sections]), sections)
        return cls(url, images, digest)

    @property
    def sections(self) -> tuple[Section, ...]:
        if (
            _LOADED.get(self.url, ("",))[0] != self.digest
            and self.open(self.url, self.images) != self
        ):
            raise WiremillError(f"{Store(self.url)} changed during the run; run the spec again")
        return _LOADED[self.url][1]

    def canvas(self, margin: float) -> Box:
        """What all sections cover, and a margin in which their tiles can move."""
        extents = np.stack([section.extent for section in self.sections]) + 0.5
        low, high = np.floor(extents[:, 0].min(0) - margin), np.ceil(extents[:, 1].max(0) + margin)
        first, last = self.sections[0].z, self.sections[-1].z
        return Box(triple([first, *low[::-1]]), triple([last + 1, *high[::-1]]))

    def channels(self) -> dict[str, str]:
        """The data type of each channel, by its name. The first has none."""
        tile = self.sections[0].tiles[0]
        return {name: _dtype(url) for name, url in ({"": tile.url} | dict(tile.channels)).items()}


_LOADED: dict[str, tuple[str, tuple[Section, ...]]] = {}


@lru_cache(maxsize=16)
def _dtype(url: str) -> str:
    return read_header(url)[2]


def _read(url: str, images: bool) -> tuple[Section, ...]:
    folder, by_z = Store(url), defaultdict(list)
    for file in [folder / name for name in _lists_in(folder)] or [folder]:
        for tile in read_tile_list(file.url):
            by_z[tile.z].append(tile)
    each = bool(folder.path) and sum(map(len, by_z.values())) <= _OPENED
    sections = [_section(z, by_z[z], images, each) for z in sorted(by_z)]
    if unlike := [
        s for s in sections for t in s.tiles if _names(t) != _names(sections[0].tiles[0])
    ]:
        raise WiremillError(f"the tiles of section {unlike[0].z} do not all have the same channels")
    if sections[-1].z - sections[0].z > 100 * len(sections):
        raise WiremillError(f"z in {folder} must count sections, but has gaps of over a hundred")
    return tuple(_near(section, sections[0].extent) for section in sections)


def _lists_in(folder: Store) -> list[str]:
    if folder.url.lower().endswith(_LISTS):
        return []
    names = (path.name for path in folder.path.glob("*")) if folder.path else folder.names()
    return sorted(n for n in names if n.lower().endswith(_LISTS) and not re.search(r"^\.|/", n))


def _names(tile: Tile) -> list[str]:
    return sorted(tile.channels)


def _section(z: int, tiles: list[Tile], images: bool, each: bool) -> Section:
    if twice := [name for name, count in Counter(t.id for t in tiles).items() if count > 1]:
        raise WiremillError(f"the tile {twice[0]} is listed twice in section {z}")
    if odd := [name for name in tiles[0].channels if not re.fullmatch(r"[\w-]{1,40}", name)]:
        raise WiremillError(f"a channel's name must be letters and digits, not {odd[0]!r}")
    sized, stamps = list[Tile](), list[object]()
    for tile in tiles:
        if not tile.size.all():
            size = read_header(tile.url)[:2] if each or not sized else sized[0].size
            tile = replace(tile, place=Chain(tile.place.steps, pixel_domain(*size)))
        origin, *corners = tile.place(tile.place.grid(2))[:3]
        flat = not abs(np.linalg.det(np.subtract(corners, origin))) > 1
        if tile.size.min() < 8 or flat or not (np.abs(tile.place.extent()) < _FARTHEST).all():
            raise WiremillError(f"the tile {tile.name} is too small, or has no place within 2**30")
        sized.append(tile)
        stamps += map(_stamp, (tile.url, *tile.channels.values())) if images else ()
    if images and not Store(tiles[0].url).path:
        stamps.append(hashlib.sha256(Store.require(*Store.holding(tiles[0].url))).hexdigest())
    return Section(z, tuple(sized), _digest([stamps, list(map(tile_spec, sized))]))


def _stamp(url: str) -> tuple[int, int] | None:
    if (path := Store(url).path) is None:
        return None
    if not path.is_file():
        raise WiremillError(f"the tile {path} is missing")
    return path.stat().st_size, path.stat().st_mtime_ns


def _near(section: Section, first: np.ndarray) -> Section:
    """Sections that the stage has far apart, as along a tape, are laid on the first."""
    centre = section.extent.mean(0)
    if ((first[0] <= centre) & (centre <= first[1])).all():
        return section
    shift = Polynomial.shift(*np.rint(first.mean(0) - centre))
    tiles = tuple(replace(tile, place=tile.place.followed(shift)) for tile in section.tiles)
    return Section(section.z, tiles, _digest([section.digest, shift.coefficients.tolist()]))


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]
