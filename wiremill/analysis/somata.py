"""The places of somata, from a run or from any table of them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError, note
from wiremill.synapses.foreign_table import ForeignTable
from wiremill.tissue.nuclei_stage import SOMATA, listed_somata, summarise_somata
from wiremill.volumes.box import Resolution, flip
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_CELL_IDS = ("pt_root_id", "root_id", "segment_id")
_PLACES = ("pt_position", "position", "soma_position", "soma", "centroid", "")
_UNITS = {"_nm": 1.0, "_um": 1000.0}
_LEAST_SPACING = 2000  # nm between neighbouring somata, which no tissue goes under


class Somata(NamedTuple):
    """The (n, 3) `points` of somata, x, y, z in nm, and their cells' `ids`, if a table has them."""

    points: np.ndarray
    ids: np.ndarray | None = None


def read_somata(url: str, resolution: Resolution | None = None) -> Somata:
    """The somata of a run or a table. `resolution` is the z, y, x nm of a table's unnamed unit."""
    folder = RunFolder.at(url)
    if not folder.record():
        return _from_table(ForeignTable(url), resolution)
    if resolution:
        raise WiremillError("a run knows its own resolution; leave out --resolution")
    if not (listed := folder.spec().get("inputs", {}).get("somata")):
        if edit := folder.spec().get("edit"):
            return read_somata(edit["run"])
        if not (found := listed_somata(folder)):
            raise WiremillError(
                f"the spec of {folder.store} has no inputs.somata, and finds no nuclei; "
                "name a table of somata instead"
            )
        if not summarise_somata(folder.store)[0]:
            raise WiremillError(f"{found.store} lists no somata, as no nucleus was found")
        return _from_table(ForeignTable(found.store.url), folder.facts(SOMATA)["voxel"])
    # Only x, y and z are the run's voxels; other places may be left from another tool's table.
    return _from_table(ForeignTable(listed), _voxel_of(folder), [""])


def _voxel_of(run: RunFolder) -> Resolution:
    inputs = run.spec()["inputs"]
    if given := inputs.get("segmentation"):
        scale = flip(inputs["resolution"]) if inputs.get("resolution") else None
        return Layer.open(run.move.follow(given), resolution=scale).resolution
    return Layer.open(run.result("segmentation", "segment").url).resolution


def read_cell_ids(url: str) -> np.ndarray:
    table = ForeignTable(url)
    if not (name := table.find((*_CELL_IDS, "id"))):
        raise table.lacks("pt_root_id, root_id or id")
    return table.ids(name)


def _from_table(
    table: ForeignTable, resolution: Resolution | None, places: Sequence[str] = _PLACES
) -> Somata:
    with_units = ((table.find_place(places, unit), nm) for unit, nm in _UNITS.items())
    measured = next(((columns, nm) for columns, nm in with_units if columns), None)
    plain = table.find_place(places)
    if plain and resolution:
        points = table.points(plain) * flip(resolution)
    elif measured and resolution:
        raise WiremillError(f"{measured[0][0]} of {table} names its unit; leave out --resolution")
    elif measured:
        points = table.points(measured[0]) * measured[1]
    elif plain:
        raise WiremillError(
            f"{table} does not say in what unit {plain[0]} is; give the size of a voxel in nm, "
            "as in --resolution 4,4,40, or 1,1,1 for nanometres"
        )
    else:
        raise table.lacks("pt_position; x, y and z; or x_nm, y_nm and z_nm")
    _check_spacing(points, Store(table.url))
    ids = table.find(_CELL_IDS)
    return Somata(points, table.ids(ids) if ids else None)


def _check_spacing(points: np.ndarray, name: Store) -> None:
    from scipy.spatial import KDTree

    distinct = np.unique(points, axis=0)
    if len(distinct) > 1:
        spacing = np.median(KDTree(distinct).query(distinct, [2])[0])
        if spacing < _LEAST_SPACING:
            note(f"the somata of {name} lie only {spacing:.3g} nm apart; check their unit")
