"""Fine alignment's tables, which have a part for each chunk, summed up by section."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from wiremill.alignment.stored import MASKED
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.gather import Gather
from wiremill.engine.stage import WORK
from wiremill.errors import DamagedFileError
from wiremill.volumes.rows import Rows, condense, flatten, fold, take, unflatten
from wiremill.volumes.store import Arrays, Store
from wiremill.volumes.tables import read_parquet

PEAKS = "peaks"  # the rows of `MASKED` that have their section's most of a cause, in their order
_PLACE = ("z", "y", "x")


def summing(output: Store, parts: int, tables: Sequence[str]) -> Gather:
    """The gather that sums `tables`. Its files are kept, as the notes and the report come later."""
    kept = output / WORK / "fine_alignment/kept"
    return Gather(kept, "gather", parts, partial(_part, output, tables), _combined)


def read_summary(output: Store, *tables: str) -> dict[str, Rows]:
    """For each of these finished tables, its sums by `z`; and with `MASKED`, its `PEAKS`.

    A `residual` is summed over its `blocks`.
    """
    sums = summing(output, RunFolder(output).table(tables[0], "align", "check").parts, tables)
    found = None
    if sums.group > 1:
        with suppress(DamagedFileError):  # as in a folder that was finished without that wave
            found = sums.receive()
    named = unflatten(found or sums.combine(map(sums.read, range(sums.count))))
    return {table: named[_stem(table)] for table in (*tables, PEAKS) if _stem(table) in named}


def _part(output: Store, tables: Sequence[str], index: int) -> Arrays:
    found = {}
    for table in tables:
        found[_stem(table)] = rows = read_parquet(output / table, f"{index}.parquet")
        if table == MASKED:
            found[PEAKS] = rows
        else:
            rows["residual"] = rows["residual"] * rows["blocks"]
    return flatten(found)


def _combined(parts: Iterable[Arrays]) -> Arrays:
    def shrink(arrays: Arrays) -> Arrays:
        tables = unflatten(arrays).items()
        return flatten({name: (_peaks if name == PEAKS else _sums)(rows) for name, rows in tables})

    return condense(parts, shrink)


def _sums(rows: Rows) -> Rows:
    return fold(rows, ("z",), dict.fromkeys(rows.keys() - _PLACE, np.add))


def _peaks(rows: Rows) -> Rows:
    """The rows that have their section's most of a cause; of equal ones, the first."""
    kept = np.zeros(len(rows["z"]), bool)
    for cause in rows.keys() - {*_PLACE, "imaged"}:
        order = np.argsort(-rows[cause], kind="stable")
        kept[order[np.unique(rows["z"][order], return_index=True)[1]]] = True
    return take(rows, kept)


def _stem(table: str) -> str:
    return table.removesuffix(".parquet")
