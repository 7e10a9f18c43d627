"""Tile specs and point matches for the Render service."""

import json
from dataclasses import replace

from wiremill.alignment.stored import (
    ALIGNMENT,
    MONTAGES,
    STITCHING,
    read_alignment,
    read_montage,
    read_record,
)
from wiremill.alignment.tiles.render_json import tile_spec
from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.tiles.tile_set import TileSet, stored_move
from wiremill.engine.folder.moves import Move
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.volumes.store import Store


def write_render(folder: RunFolder, dest: Store) -> None:
    """Write each section's tile specs and point matches.

    The tiles' transforms lead into the aligned volume, if the run has one.
    """
    version, url = folder.require()["started"], (folder.store / ALIGNMENT).url
    sections = read_alignment(url, version) if folder.has(ALIGNMENT) else {}
    listed, move = TileSet.saved(True, folder.store), stored_move(folder.store)
    for z in (row["z"] for row in read_record(folder.store, STITCHING)["sections"]):
        steps = sections[z].steps if z in sections else ()
        tiles = read_montage(folder.store, z, version).tiles
        specs = [
            tile_spec(_located(replace(tile, place=tile.place.then(*steps)), files, move))
            for tile, files in zip(tiles, listed.files(z), strict=True)
        ]
        matches = read_record(folder.store / MONTAGES, f"{z}.matches.json")["collection"]
        dest.put(f"tilespecs/{z}.json", json.dumps(specs).encode())
        dest.put(f"matches/{z}.json", json.dumps(matches).encode())


def _located(tile: Tile, files: Tile, move: Move) -> Tile:
    """`tile` with the paths that its `files` have now."""
    channels = {name: move.locate(url) for name, url in files.channels.items()}
    return replace(tile, url=move.locate(files.url), channels=channels)
