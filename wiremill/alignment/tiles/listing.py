"""Group listed tiles into sections, and check them."""

import hashlib
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from wiremill.alignment.tiles.render_json import tile_spec
from wiremill.alignment.tiles.tile import Tile, read_header
from wiremill.alignment.tiles.tile_lists import read_tile_list
from wiremill.alignment.transforms import Chain, extent_of, pixel_domain
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

LIST_SUFFIXES = (".csv", ".tsv", ".txt", ".json")
_OPENED = 400  # up to so many local tiles, each one's size is read; else only the first's
_FARTHEST = 1 << 30


@dataclass(frozen=True, eq=False)
class Section:
    """A section's tiles. `digest` changes when one is moved, or its file is written again."""

    z: int
    tiles: tuple[Tile, ...]
    digest: str
    stamps: tuple[object, ...] = ()  # its files' sizes and dates

    @cached_property
    def extents(self) -> np.ndarray:
        """The (tile, 2, 2) extents, x, y in the section's frame."""
        return np.stack([tile.place.extent() for tile in self.tiles])

    @property
    def extent(self) -> np.ndarray:
        return extent_of(self.extents)


def read_sections(url: str, images: bool = True) -> Iterator[Section]:
    """The sections of a list, or a folder of lists. Without `images`, no image need exist."""
    folder, sources, channels = Store(url), dict[int, Store](), None
    for file in [folder / name for name in lists_in(folder)] or [folder]:
        by_z = defaultdict(list)
        for tile in read_tile_list(file.url):
            by_z[tile.z].append(tile)
        for z, tiles in sorted(by_z.items()):
            if sources.setdefault(z, file) != file:
                raise WiremillError(
                    f"{sources[z]} and {file} both list section {z}; remove the older, "
                    "or give each its z"
                )
            channels = sorted(tiles[0].channels) if channels is None else channels
            if any(sorted(tile.channels) != channels for tile in tiles):
                raise WiremillError(f"the tiles of section {z} do not have the others' channels")
            yield checked_section(z, tiles, images)


def lists_version(url: str) -> str:
    """A digest that changes when a list joins the folder, or a local one is written again."""
    folder = Store(url)
    paths = {name: (folder / name).path for name in lists_in(folder)}
    return digest_of({name: path and path.stat().st_mtime_ns for name, path in paths.items()})


def digest_of(facts: object) -> str:
    """A digest that leaves keys in their order, unlike the engine's. Run folders store these."""
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]


def lists_in(folder: Store) -> list[str]:
    if folder.url.lower().endswith(LIST_SUFFIXES):
        return []
    names = (path.name for path in folder.path.glob("*")) if folder.path else folder.names()
    lists = (name for name in names if name.lower().endswith(LIST_SUFFIXES))
    return sorted(name for name in lists if not re.search(r"^\.|/", name))


def checked_section(z: int, tiles: list[Tile], images: bool) -> Section:
    if twice := [name for name, count in Counter(t.id for t in tiles).items() if count > 1]:
        raise WiremillError(f"the tile {twice[0]} is listed twice in section {z}")
    if odd := [name for name in tiles[0].channels if not re.fullmatch(r"[\w-]{1,40}", name)]:
        raise WiremillError(f"a channel's name must be letters and digits, not {odd[0]!r}")
    sized, stamps, local = list[Tile](), list[object](), Store(tiles[0].url).path is not None
    for tile in tiles:
        if not tile.size.all():
            to_open = not sized or (local and len(tiles) <= _OPENED)
            size = read_header(tile.url)[:2] if to_open else sized[0].size
            tile = replace(tile, place=Chain(tile.place.steps, pixel_domain(*size)))
        corners = tile.place(tile.place.grid(2))
        near = (np.abs(corners) < _FARTHEST).all()
        sound = near and abs(np.linalg.det(corners[1:3] - corners[0])) > 1
        if tile.size.min() < 8 or not sound:
            raise WiremillError(f"the tile {tile.name} is too small, or has no place within 2**30")
        sized.append(tile)
        stamps += map(_stamp, tile.urls) if images else ()
    if images and not local:
        stamps.append(hashlib.sha256(Store.require(*Store.holding(tiles[0].url))).hexdigest())
    return Section(z, tuple(sized), digest_of([stamps, list(map(tile_spec, sized))]), tuple(stamps))


def _stamp(url: str) -> tuple[int, int] | None:
    if (path := Store(url).path) is None:
        return None
    if not path.is_file():
        raise WiremillError(f"the tile {path} is missing")
    return path.stat().st_size, path.stat().st_mtime_ns
