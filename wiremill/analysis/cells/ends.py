"""The ends of synapses: a row for each side, which belongs to that side's cell."""

import numpy as np

from wiremill.synapses.table import SIDES
from wiremill.volumes.rows import Rows, concatenate
from wiremill.volumes.tables import points

READ = ["id", "inhibitory", *(f"{side}_{name}" for side in SIDES for name in ("id", *"xyz"))]
NO_ENDS = {
    "cell_id": np.zeros(0, np.uint64),
    "synapse_id": np.zeros(0, np.uint64),
    "partner_id": np.zeros(0, np.uint64),
    "presynaptic": np.zeros(0, bool),
    "voxel": np.zeros((0, 3), np.int32),
    "inhibitory": np.zeros(0, np.float32),
}


def ends_of(synapses: Rows) -> Rows:
    """Two rows like `NO_ENDS` for each synapse. `voxel` is that side's point, z, y, x."""
    return concatenate(
        {
            "cell_id": synapses[f"{side}_id"],
            "synapse_id": synapses["id"],
            "partner_id": synapses[f"{other}_id"],
            "presynaptic": np.full(len(synapses["id"]), side == "pre"),
            "voxel": points(synapses, f"{side}_"),
            "inhibitory": synapses["inhibitory"],
        }
        for side, other in (SIDES, SIDES[::-1])
    )


def count_ends(ends: Rows) -> dict[str, float]:
    """Columns of the cell table, from one cell's ends. Shares are of the synapses with a sign."""
    found = dict[str, float]()
    for way, side in (("in", ~ends["presynaptic"]), ("out", ends["presynaptic"])):
        odds = ends["inhibitory"][side]
        found[f"synapses_{way}"] = len(odds)
        if len(odds := odds[~np.isnan(odds)]):
            found[f"excitatory_share_{way}"] = float((odds <= 0.5).mean())
            found[f"inhibitory_share_{way}"] = float((odds > 0.5).mean())
    return found
