"""The ids that an octree node changed, stored so that a leaf fetches only the part that it needs.

An id is a voxel number plus 1, so it has a home: the leaf that holds that voxel. Rows are sorted by
home and cut into blocks, and a small index says where each block starts.
"""

import numpy as np

from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows, concatenate, lookup, take
from wiremill.volumes.store import Store, pack

_BLOCK = 2048  # rows


def write_renames(store: Store, name: str, renames: Rows, leaves: Grid) -> None:
    homes = leaves.home(renames["id"] - np.uint64(1))
    order = np.argsort(homes, kind="stable")
    parts = [order[start : start + _BLOCK] for start in range(0, len(order), _BLOCK)]
    blocks = [pack(take(renames, part)) for part in parts]
    store.put(name, b"".join(blocks))
    index = {
        "first": homes[[part[0] for part in parts]],
        "last": homes[[part[-1] for part in parts]],
        "offset": np.cumsum([0, *map(len, blocks)]),
    }
    store.put_arrays(f"{name}_index", index)


def apply_renames(store: Store, name: str, ids: np.ndarray, leaves: Grid) -> np.ndarray:
    """What each of `ids` is called after the node. 0 stays 0."""
    index = store.get_arrays(f"{name}_index")
    homes = np.unique(leaves.home(ids[ids != 0] - np.uint64(1)))
    needed = np.searchsorted(homes, index["first"]) < np.searchsorted(homes, index["last"], "right")
    if not needed.any():
        return ids
    spans = (index["offset"][block : block + 2].tolist() for block in np.flatnonzero(needed))
    renames = concatenate(store.unpack(name, store.require(name, (a, b))) for a, b in spans)
    renames = take(renames, np.argsort(renames["id"]))
    return lookup(renames["id"], renames["to"], ids)
