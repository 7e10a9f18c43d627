"""Chosen cells as SWC files with compartments, and their synapses as navis's connectors."""

from collections.abc import Sequence

import numpy as np

from wiremill.errors import WiremillError
from wiremill.segmentation.annotations import CLASSES
from wiremill.shapes.swc import typed_swc
from wiremill.synapses.cell_table import count_parts
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.id_shards import shard_of
from wiremill.volumes.rows import Rows, take
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points, read_parquet

CONNECTORS = "{}.synapses.csv"
_SWC = {"soma": 1, "axon": 2, "dendrite": 3, "glia": 7}
_TYPES = np.array([_SWC.get(name, 0) for name in CLASSES])


def write_typed(nodes: Store, synapses: Store | None, cells: Sequence[int], dest: Store) -> None:
    """Write `ID.swc` for each cell, and its connectors if there is a table of `synapses`.

    `nodes` and `synapses` are the run's tables of skeleton nodes, and of the synapses on those.
    """
    ids = np.array(cells, np.uint64)
    homes = shard_of(ids, count_parts(nodes))
    for part in np.unique(homes).tolist():
        rows = read_parquet(nodes, f"{part}.parquet")
        ends = read_parquet(synapses, f"{part}.parquet") if synapses else None
        for cell in ids[homes == part]:
            tree = take(rows, rows["cell_id"] == cell)
            if not len(tree["node_id"]):
                raise WiremillError(f"{nodes} has no segment {cell}")
            places, types = points(tree, suffix="_nm")[:, ::-1], _TYPES[tree["class"]]
            swc = typed_swc(int(cell), types, places, tree["radius_nm"], tree["parent_id"])
            dest.put(f"{cell}.swc", swc)
            if ends:
                dest.put(CONNECTORS.format(cell), _connectors(take(ends, ends["cell_id"] == cell)))


def _connectors(ends: Rows) -> bytes:
    columns = {
        "connector_id": ends["synapse_id"].tolist(),
        "node_id": ends["node_id"].tolist(),
        "type": np.where(ends["presynaptic"], "pre", "post").tolist(),
        **{axis: [f"{nm:.2f}" for nm in ends[f"{axis}_nm"].tolist()] for axis in "xyz"},
        "partner_id": ends["partner_id"].tolist(),
    }
    return to_csv(list(columns), zip(*columns.values(), strict=True))
