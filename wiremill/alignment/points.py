"""Map points from tiles or from a run's input into its aligned volume."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from wiremill.alignment.placement import Fields, Placement
from wiremill.alignment.settings import PITCH
from wiremill.alignment.stored import (
    ALIGNMENT,
    FIELD,
    MONTAGES,
    STITCHING,
    read_alignment,
    read_montage,
    read_record,
)
from wiremill.alignment.transforms import Chain
from wiremill.alignment.window import Map
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.volumes.csv_files import Row


class Mapping:
    """The transforms of a finished run."""

    def __init__(self, folder: RunFolder) -> None:
        self._store, stages = folder.store, folder.require()["stages"]
        self._stitched, self._aligned = folder.has(MONTAGES), folder.has(ALIGNMENT)
        if not self._stitched and ALIGNMENT in folder.stale():
            folder.result(ALIGNMENT, "align")  # it says why that is of no use
        if not (self._stitched or self._aligned):
            raise WiremillError(f"{folder.store} has no finished `stitch` or `align`")
        self._version = " ".join(str(entry["fingerprint"]) for entry in stages.values())
        self._url, self._fields = (folder.store / ALIGNMENT).url, None
        if self._aligned:
            self._numbers = set(read_alignment(self._url, self._version))
        else:
            self._numbers = {row["z"] for row in read_record(self._store, STITCHING)["sections"]}
        if self._aligned and "aligned" in stages and stages["aligned"]["facts"]["field"]:
            layer = folder.feed(FIELD, "align").layer
            self._fields = Fields(layer, PITCH * folder.facts(FIELD)["factor"])

    def section(self, z: int) -> Map:
        """The map of (n, 2) points x, y from section `z`'s frame to the aligned one."""
        if z not in self._numbers:
            raise WiremillError(f"the run has no section {z}")
        if not self._aligned:
            return np.array
        return Placement.read(self._url, self._version, z, self._fields)

    def tile(self, z: int, name: str) -> Chain:
        """The map from a tile's pixels into its section. `name` is its id, or its path's end."""
        if not self._stitched:
            raise WiremillError("it names a tile, but the run has none")
        ending = "/" + name.replace("\\", "/").removeprefix("./").lstrip("/")
        tiles = read_montage(self._store, z, self._version).tiles
        found = [tile for tile in tiles if tile.id == name or tile.url.endswith(ending)]
        if len(found) != 1:
            raise WiremillError(f"section {z} has {len(found)} tiles named {name}")
        return found[0].place


def transform_points(folder: RunFolder, rows: Sequence[Row]) -> np.ndarray:
    """The (n, 3) aligned x, y, z of rows. One that names a `tile` is in that tile's pixels."""
    mapping, by_place = Mapping(folder), defaultdict(list)
    points = np.array([[row.number("x"), row.number("y"), row.whole("z")] for row in rows])
    for number, row in enumerate(rows):
        by_place[row.whole("z"), row.cells.get("tile", "")].append(number)
    for (z, name), members in sorted(by_place.items()):
        try:
            section, places = mapping.section(z), points[members, :2]
            points[members, :2] = section(mapping.tile(z, name)(places) if name else places)
        except WiremillError as error:
            raise rows[members[0]].error(str(error)) from None
    return points.reshape(-1, 3)
