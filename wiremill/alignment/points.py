"""Map points from tiles or from a run's input into its aligned volume."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from wiremill.alignment.stored import (
    ALIGNMENT,
    MONTAGES,
    STITCHING,
    read_alignment,
    read_montage,
    read_record,
)
from wiremill.alignment.tiles import Tile
from wiremill.engine.folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.volumes.sheets import Row


def transform_points(folder: RunFolder, rows: Sequence[Row]) -> np.ndarray:
    """x, y, z for each row. One that names a `tile` is in that tile's pixels."""
    stitched, aligned = folder.has(MONTAGES), folder.has(ALIGNMENT)
    if not (stitched or aligned):
        raise WiremillError(f"{folder.store} has no finished `stitch` or `align`")
    version = folder.require()["started"]
    points = np.array([[row.number("x"), row.number("y"), row.whole("z")] for row in rows])
    by_place = defaultdict(list)
    for number, row in enumerate(rows):
        by_place[row.whole("z"), row.cells.get("tile", "")].append(number)

    listed = (
        {own["z"] for own in read_record(folder.store, STITCHING)["sections"]} if stitched else ()
    )
    sections = read_alignment((folder.store / ALIGNMENT).url, version) if aligned else None
    for (z, name), own in sorted(by_place.items()):
        row = rows[own[0]]
        if name and not stitched:
            raise row.error("it names a tile, but the run has none")
        if z not in (listed if sections is None else sections):
            raise row.error(f"the run has no section {z}")
        if name:
            tile = _named(read_montage(folder.store, z, version).tiles, name, row)
            points[own, :2] = tile.place(points[own, :2])
        if sections:
            points[own, :2] = sections[z](points[own, :2])
    return points.reshape(-1, 3)


def _named(tiles: Sequence[Tile], name: str, row: Row) -> Tile:
    """By its id, or by the end of its path."""
    ending = "/" + name.replace("\\", "/").removeprefix("./").lstrip("/")
    found = [tile for tile in tiles if tile.id == name or tile.url.endswith(ending)]
    if len(found) != 1:
        raise row.error(f"section {tiles[0].z} has {len(found)} tiles named {name}")
    return found[0]
