"""The tables of cells. Unlike others, `CELLS` has nulls, for all that is not known."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wiremill.synapses.table import SIDES
from wiremill.volumes.rows import Rows, concatenate, fold
from wiremill.volumes.store import Store
from wiremill.volumes.tables import TABLE_VERSION, read_parquet

if TYPE_CHECKING:
    import pyarrow

CELLS, NODES, SYNAPSE_NODES = "cells.parquet", "nodes.parquet", "synapse_nodes.parquet"
_CABLES = ("", "soma_", "axon_", "dendrite_", "spine_")
CELL_COLUMNS = {
    "id": "uint64",
    **dict.fromkeys(("size", "somata", "soma_x", "soma_y", "soma_z"), "int64"),
    **{f"{part}cable_nm": "float64" for part in _CABLES},
    **dict.fromkeys(("spines", "synapses_in", "synapses_out"), "int64"),
    **{
        f"{sign}_share_{way}": "float64"
        for way in ("in", "out")
        for sign in ("excitatory", "inhibitory")
    },
    **dict.fromkeys(("layer", "status"), "string"),
}
NODE_COLUMNS = {"cell_id": "u8", "node_id": "i4", "parent_id": "i4"}
NODE_COLUMNS |= dict.fromkeys(("x_nm", "y_nm", "z_nm", "radius_nm"), "f4")
NODE_COLUMNS |= {"class": "u1", "spine": "i4"}


def write_cells(store: Store, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a part of the table of cells. A column that a row lacks is null there."""
    import pyarrow.parquet

    with store.writing(name) as draft, draft.open("wb") as file:
        table = pyarrow.Table.from_pylist(rows, _schema())
        pyarrow.parquet.write_table(table, file, compression="zstd")


def read_cells(table: Store) -> Iterator["pyarrow.Table"]:
    """The parts of the table of cells, one at a time."""
    import pyarrow.parquet

    for part in range(count_parts(table)):
        read_parquet(table, name := f"{part}.parquet")  # which refuses a damaged or newer file
        yield pyarrow.parquet.ParquetFile(pyarrow.BufferReader(table.require(name))).read()


def count_parts(table: Store) -> int:
    """A table's number of parts, rounded up to a power of two so that a lost one is missed."""
    numbers = (name.removesuffix(".parquet") for name in table.names())
    return (
        1 << max((int(number) for number in numbers if number.isdecimal()), default=0).bit_length()
    )


def cells_of(connections: Rows) -> "pyarrow.Table":
    """All that connections alone tell of their cells: the synapses in and out."""
    import pyarrow

    weights = connections["weight"]
    ends = (
        {"id": connections[f"{side}_id"]}
        | {"synapses_in": weights * (side == "post"), "synapses_out": weights * (side == "pre")}
        for side in SIDES
    )
    known = fold(concatenate(ends), ("id",), {"synapses_in": np.add, "synapses_out": np.add})
    unknown = pyarrow.nulls(len(known["id"]))
    return pyarrow.table({name: known.get(name, unknown) for name in CELL_COLUMNS}).cast(_schema())


def _schema() -> "pyarrow.Schema":
    import pyarrow

    return pyarrow.schema(CELL_COLUMNS.items(), {"wiremill_format_version": str(TABLE_VERSION)})
