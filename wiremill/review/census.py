"""A list of segments in bounded memory: its largest, and how many there are of each size.

A census has the `id`, `size` and perhaps `class` of the largest, and `counts` for each size bin.
"""

from collections.abc import Iterable

import numpy as np

from wiremill.volumes.rows import Rows, condense, take
from wiremill.volumes.store import Arrays

COLUMNS = ("id", "size", "class")
LISTED = 100_000  # the most segments that the viewer lists
SIZE_BINS = np.append(0, 2.0 ** np.arange(1, 60))  # voxels


def census_of(segments: Rows) -> Arrays:
    """The census of one part of the list of segments. `add_up` then sorts and shortens it."""
    classes = {"class": segments["class"].astype(str)} if "class" in segments else {}
    return segments | classes | {"counts": np.histogram(segments["size"], SIZE_BINS)[0]}


def add_up(censuses: Iterable[Arrays]) -> Arrays:
    """One census from several, with the `LISTED` largest segments in order of falling size."""
    counts = np.zeros(len(SIZE_BINS) - 1, int)

    def counted(census: Arrays) -> Rows:
        counts[:] += census["counts"]
        return {name: census[name] for name in COLUMNS if name in census}

    return condense(map(counted, censuses), _largest) | {"counts": counts}


def _largest(rows: Rows) -> Rows:
    return take(rows, np.lexsort([rows["id"], -rows["size"]])[:LISTED])
