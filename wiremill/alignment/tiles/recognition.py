"""Tell whether a listed section is one that a run already knows, under other paths or dates.

A section's digest covers its files' paths, sizes and dates, which is quick to take but changes
when a project is moved or copied. A section that is recognised keeps the digest that it first had.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import zstandard

from wiremill.alignment.stored import stored_tile
from wiremill.alignment.tiles.listing import Section, digest_of
from wiremill.alignment.tiles.mipmaps import Scales
from wiremill.alignment.tiles.render_json import tile_spec
from wiremill.alignment.tiles.tile import Tile
from wiremill.engine.folder.moves import Move
from wiremill.errors import DamagedFileError
from wiremill.volumes.store import Store


@dataclass
class Known:
    """A run's stored sections: for each z, its `first` digest and the one that was `seen` last.

    `unproven` collects those that had to be taken on trust, as their checksums are not stored.
    """

    store: Store
    first: Mapping[int, str]
    seen: Mapping[str, str]
    move: Move
    unproven: list[int] = field(default_factory=list)

    def digest(self, section: Section) -> str:
        first = self.first.get(section.z)
        return first if first and self._is_same(section, first) else section.digest

    def _is_same(self, section: Section, first: str) -> bool:
        """Whether `section` is the one stored as `first`: by dates, or else by checksums."""
        seen = self.seen.get(first, first)
        if section.digest == seen:
            return True
        try:
            specs = json.loads(zstandard.decompress(self.store.require(first)))
        except (DamagedFileError, zstandard.ZstdError):
            return False
        if layout(specs) != layout(map(tile_spec, section.tiles)):
            return False
        pairs = zip(map(stored_tile, specs), section.tiles, strict=True)
        along = all(self._moved_along(before, now) for before, now in pairs)
        if along and digest_of([section.stamps, specs]) == seen:
            return True
        stored = read_checksums(self.store, first)
        if any(checksum(section.tiles[number]) != known for number, known in stored.items()):
            return False
        if len(stored) == len(section.tiles):
            return True
        if not (self.move and along):
            return False
        self.unproven.append(section.z)
        return True

    def _moved_along(self, before: Tile, now: Tile) -> bool:
        return [self.move.follow(url) for url in before.urls] == now.urls


def layout(specs: Iterable[dict[str, Any]]) -> list[Any]:
    """All that tile specs say but where their files are, and the ids that are made from that."""
    return [
        [spec[key] for key in ("z", "width", "height", "transforms")]
        + [channel["name"] for channel in spec.get("channels", ())]
        for spec in json.loads(json.dumps(list(specs)))
    ]


def checksum(tile: Tile) -> str:
    if not tile.channels and (scales := Scales.of(tile.url)):
        return scales.sha256[:16]
    digest = hashlib.sha256()
    for url in tile.urls:
        digest.update(Store.require(*Store.holding(url)))
    return digest.hexdigest()[:16]


def write_checksums(store: Store, digest: str, tiles: Mapping[int, Tile]) -> None:
    """Store the checksums of local `tiles`, by number. A bucket's files have no dates to change."""
    if local := {n: checksum(tile) for n, tile in tiles.items() if Store(tile.url).path}:
        store.put(f"{digest}.checksums/{min(local)}", json.dumps(local).encode())


def read_checksums(store: Store, digest: str) -> dict[int, str]:
    folder = store / f"{digest}.checksums"
    parts = map(folder.get_json, folder.names())
    return {int(number): known for part in parts for number, known in part.items()}
