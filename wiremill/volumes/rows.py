"""Tables as dictionaries of equally long arrays."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

Rows = dict[str, np.ndarray]
Tables = dict[str, Rows]
_BATCH, _TABLE = 1_000_000, 100  # rows worth a pass; and those that an empty table is as large as


def take(rows: Rows, which: np.ndarray) -> Rows:
    index = np.flatnonzero(which) if which.dtype == bool else which
    return {name: column[index] for name, column in rows.items()}


def concatenate(tables: Iterable[Rows]) -> Rows:
    tables = list(tables)
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def split(rows: Rows, owners: np.ndarray, count: int) -> list[Rows]:
    """The rows of each of `count` owners, in their order."""
    ends = np.bincount(owners, minlength=count).cumsum()[:-1]
    return [take(rows, part) for part in np.split(np.argsort(owners, kind="stable"), ends)]


def condense(tables: Iterable[Rows], shrink: Callable[[Rows], Rows]) -> Rows:
    """`shrink` of all the rows, in memory proportional to the result: it is applied on the way."""
    held, kept, waiting = list[Rows](), 0, 0
    for table in tables:
        held.append(table)
        waiting += _length(table) + _TABLE
        if waiting > max(2 * kept, _BATCH):
            held = [shrink(concatenate(held))]
            kept, waiting = _length(held[0]), 0
    return shrink(concatenate(held))


def _length(rows: Rows) -> int:
    return len(next(iter(rows.values())))


def group_starts(*sorted_keys: np.ndarray) -> np.ndarray:
    """Where each run of equal keys begins."""
    starts = np.zeros(len(sorted_keys[0]), bool)
    starts[:1] = True
    for key in sorted_keys:
        starts[1:] |= key[1:] != key[:-1]
    return np.flatnonzero(starts)


def groups(keys: np.ndarray) -> list[np.ndarray]:
    """The indices of the rows that have each key, in the order of the keys and then of the rows."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, group_starts(keys[order]))[1:]


def encode_runs(volume: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value and the length of each run of equal voxels, in C order: both (runs,)."""
    starts = group_starts(volume.ravel())
    return volume.ravel()[starts], np.diff(starts, append=volume.size)


def fold(rows: Rows, keys: tuple[str, ...], ways: Mapping[str, np.ufunc]) -> Rows:
    """One row for each key, in order. A column is combined by its ufunc, or keeps its first."""
    rows = take(rows, np.lexsort([rows[key] for key in reversed(keys)]))
    starts = group_starts(*(rows[key] for key in keys))
    return {
        name: ways[name].reduceat(column, starts).astype(column.dtype)
        if name in ways
        else column[starts]
        for name, column in rows.items()
    }


def lookup(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The value of each of `wanted` that is among the sorted `keys`; the others are unchanged."""
    if not len(keys):
        return wanted
    at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
    return np.where(keys[at] == wanted, values[at], wanted)


def components(count: int, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A number for each of `count` items, shared by those that the links `a` to `b` connect."""
    from scipy import sparse

    graph = sparse.coo_array((np.ones(len(a), bool), (a, b)), (count, count))
    return np.asarray(sparse.csgraph.connected_components(graph, directed=False)[1])


def roots(parents: np.ndarray) -> np.ndarray:
    """Where each item's chain of `parents` ends. A root is its own parent."""
    while not np.array_equal(above := parents[parents], parents):
        parents = above
    return parents


def flatten(tables: Mapping[str, Rows]) -> Rows:
    """Several tables as one set of named arrays, for storage."""
    return {
        f"{table}.{name}": array for table, rows in tables.items() for name, array in rows.items()
    }


def unflatten(arrays: Rows) -> dict[str, Rows]:
    tables: dict[str, Rows] = {}
    for key, array in arrays.items():
        table, _, name = key.partition(".")
        tables.setdefault(table, {})[name] = array
    return tables
