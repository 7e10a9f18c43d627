"""A take as it is sent, and as it is stored."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from wiremill.alignment.tiles.listing import checked_section
from wiremill.alignment.tiles.render_json import read_tile_spec, tile_spec
from wiremill.alignment.tiles.tile import Tile, read_header
from wiremill.alignment.tiles.tile_lists import SPEC_ERRORS
from wiremill.errors import WiremillError, summarise
from wiremill.upload.protocol import MAX_TILES, check_name
from wiremill.volumes.store import to_url


class Take(BaseModel):
    """One imaging of a section, as it is sent. An image's URL is SHA256/NAME.

    `source` names the list that it is from. `imaged` and `listed` are when its last tile and that
    list were written, in nanoseconds since 1970. Its z is `guessed` if only that list's name gives
    it.
    """

    model_config = ConfigDict(extra="forbid")

    source: Annotated[str, Field(max_length=1000)]
    imaged: int
    listed: int = 0
    guessed: bool = False
    specs: Annotated[
        list[dict[str, Any]], Field(alias="tileSpecs", min_length=1, max_length=MAX_TILES)
    ]


def supersedes(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    """Whether the take `new` replaces `old`: it was imaged later, or is the same list again."""
    later = (new["imaged"], new["listed"]) > (old["imaged"], old["listed"])
    return bool(later or new["source"] == old["source"])


def list_take(root: Path, z: int, take: Take) -> dict[str, Any]:
    """The record of a take whose tiles are all under `root`, and which a run would accept."""
    try:
        tiles = [read_tile_spec(spec, {}) for spec in take.specs]
    except (*SPEC_ERRORS, ArithmeticError) as error:
        raise WiremillError(f"these are not Render's tile specs: {summarise(error)}") from None
    channels, stored = None, []
    for tile in tiles:
        if tile.z != z:
            raise WiremillError(f"the tile {tile.id} is of section {tile.z}, not {z}")
        types = _channels(root, tile)
        if (channels := channels or types) != types:
            raise WiremillError(f"the tile {tile.name} differs from the first in bits or channels")
        others = {name: f"{z}/{url}" for name, url in tile.channels.items()}
        stored.append(replace(tile, url=f"{z}/{tile.url}", channels=others))
    checked_section(z, stored, images=False)
    facts = take.model_dump(exclude={"specs"})
    return facts | {"channels": channels, "tileSpecs": list(map(tile_spec, stored))}


def _channels(root: Path, tile: Tile) -> dict[str, str]:
    """The data type of each of a tile's images, which must be stored and of the listed size."""
    found = {}
    for channel, url in ({"": tile.url} | dict(tile.channels)).items():
        sha256, _, name = url.partition("/")
        if not re.fullmatch("[0-9a-f]{64}", sha256):
            raise WiremillError(f"an image's URL must be SHA256/NAME, not {url!r:.100}")
        check_name(name)
        if not (path := root / f"{tile.z}/{url}").is_file():
            raise WiremillError(f"the tile {name} has not been sent")
        width, height, found[channel] = read_header(to_url(path))
        if [width, height] != tile.size.tolist():
            listed = " x ".join(map(str, tile.size))
            raise WiremillError(f"the tile {name} is {width} x {height}, but listed as {listed}")
    return found
