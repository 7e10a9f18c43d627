"""Synapses from a table with CAVE's columns, or with a run's."""

import numpy as np

from wiremill.errors import note
from wiremill.synapses.foreign_table import ForeignTable
from wiremill.synapses.table import SIDES
from wiremill.volumes.rows import Rows, fold, take

_ENDINGS = ("pt_root_id", "root_id", "id")
_SIZES = ("size", "cleft_vx")
_COUNTS = ("syn_count", "synapse_count", "n_syn", "n_synapses", "num_synapses", "weight")


def read_synapses(url: str) -> Rows:
    """A table's synapses, as `pre_id`, `post_id` and `size`, which is 0 if it has none.

    Its `id` is kept, and so is its `ctr_pt_position`, as `x`, `y` and `z` in the table's own unit.
    A table that counts synapses and does not place them lists connections, which get a `weight`.
    """
    table, rows = ForeignTable(url), Rows()
    for side in SIDES:
        if not (name := table.find(f"{side}_{ending}" for ending in _ENDINGS)):
            raise table.lacks("pre_pt_root_id and post_pt_root_id")
        rows[f"{side}_id"] = table.ids(name)
    sizes = table.numbers(name) if (name := table.find(_SIZES)) else np.zeros(len(rows["pre_id"]))
    rows["size"] = np.rint(sizes).astype(np.int64)
    if table.find(["id"]):
        rows["id"] = table.ids("id")
    if place := table.find_place(["ctr_pt_position", ""]):
        rows |= zip("xyz", table.points(place).T, strict=True)
    elif name := table.find(_COUNTS):
        rows["weight"] = table.counts(name)
        note(f"each row of {table} is taken as a connection, whose synapses {name} counts")
        rows = take(rows, rows["weight"] > 0)
    rows = _without_repeats(rows, table)
    known = (rows["pre_id"] != 0) & (rows["post_id"] != 0)
    if not known.all():
        note(f"{np.count_nonzero(~known):,} rows of {table} have 0 for a cell, and are left out")
    return take(rows, known)


def _without_repeats(rows: Rows, table: ForeignTable) -> Rows:
    """The inputs and the outputs of some cells, put together, list those between them twice."""
    if "id" not in rows or len(np.unique(rows["id"])) == len(rows["id"]):
        return rows
    firsts = fold(rows | {"row": np.arange(len(rows["id"]))}, tuple(rows), {})["row"]
    if repeats := len(rows["id"]) - len(firsts):
        note(f"{repeats:,} rows of {table} repeat an earlier one and its id, and are left out")
    return take(rows, np.sort(firsts))
