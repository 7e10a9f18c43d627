"""Which objects meet in a round: those that wait for each other, as many as a task can hold.

Within a node, an object follows its best contact until it comes to a pinned one. Those that come to
the same are a **tree**, which has that object's id in every node. **Links** are the contacts
between trees that could be merged. The choice decides how soon the rounds end, and never a result.
Dhulipala et al. (2023), TeraHAC, also cut a graph along its best edges.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from wiremill.segmentation import weights
from wiremill.segmentation.agglomeration.region_graph import between, sides
from wiremill.segmentation.jit import find, kernel, unite
from wiremill.volumes.rows import Rows, Tables, condense, fold, roots, take

_BEST = 2  # added to the strength, between -1 and 1, of a tree's best link, so that it comes first


@dataclass(frozen=True)
class Groups:
    """The group of each of the sorted tree `ids`."""

    ids: np.ndarray
    numbers: np.ndarray

    @property
    def count(self) -> int:
        return int(self.numbers.max(initial=-1)) + 1

    def of(self, ids: np.ndarray) -> np.ndarray:
        return self.numbers[np.searchsorted(self.ids, ids)]


def find_trees(ids: np.ndarray, pinned: np.ndarray, contacts: Rows, threshold: float) -> Tables:
    """A node's `trees` with their rows, its `links`, and as `members` each object's tree.

    `strong` has the number of its contacts that could be merged, which is the work that is left.
    """
    ends = np.searchsorted(ids, sides(contacts))
    assert np.array_equal(ids[ends], sides(contacts)), "a node lacks a side of its own contact"
    strength = _strength(contacts, threshold)
    strong = np.flatnonzero(strength)
    strong = strong[np.argsort(strength[strong], kind="stable")]  # the weakest first
    a, b = ends[:, strong]
    best = np.full(len(ids), -1)
    for side in (a, b):
        np.maximum.at(best, side, np.arange(len(strong)))
    parents, free = np.arange(len(ids)), np.flatnonzero(~pinned & (best >= 0))
    parents[free] = a[best[free]] + b[best[free]] - free
    tops, members = np.unique(roots(parents), return_inverse=True)
    rows = np.bincount(members) + np.bincount(members[ends].ravel(), minlength=len(tops))
    links = between(members[a], members[b]) | {"strength": strength[strong]}
    links = fold(take(links, links["a"] != links["b"]), ("a", "b"), {"strength": np.maximum})
    return {
        "members": {"tree": members},
        "trees": {"id": ids[tops], "rows": rows},
        "links": links,
        "strong": {"count": np.array([len(strong)])},
    }


def group(forests: Callable[[], Iterable[Tables]], most_rows: int) -> Groups:
    """Join trees along their links, and pack them. Only a tree alone can pass `most_rows`.

    `forests` reads what `find_trees` gave in each node. Each tree's best link comes first, and then
    the others, the strongest first.
    """
    listed = (forest["trees"] for forest in forests())
    trees = condense(listed, lambda rows: fold(rows, ("id",), {"rows": np.add}))
    parts, best = [], np.full(len(trees["id"]), -np.inf, np.float32)
    for forest in forests():
        places = np.searchsorted(trees["id"], forest["trees"]["id"]).astype(np.uint32)
        links = forest["links"]
        parts.append((places[links["a"]], places[links["b"]], links["strength"]))
        for side in parts[-1][:2]:
            np.maximum.at(best, side, links["strength"])
    for a, b, strength in parts:
        strength += _BEST * ((strength == best[a]) | (strength == best[b]))
    a, b, strength = map(np.concatenate, zip(*parts, strict=True))
    del parts, best
    order = np.argsort(strength, kind="stable")[::-1]
    return Groups(trees["id"], _join_and_pack(trees["rows"], a, b, order, most_rows))


def _strength(contacts: Rows, threshold: float) -> np.ndarray:
    """A number that orders contacts about as `contact_queue` does; 0 if one would not be in it."""
    above = contacts["sum"] > np.uint64(weights.weight(threshold)) * contacts["count"]
    mean = contacts["sum"] / np.maximum(contacts["count"], 1) / weights.ONE
    votes = contacts.get("vote", np.zeros(len(mean)))
    by_vote = np.where(votes, votes / 2.0**65 - 1, 0)
    return np.where(above, mean, by_vote).astype(np.float32)


@kernel
def _join_and_pack(
    rows: np.ndarray, a: np.ndarray, b: np.ndarray, order: np.ndarray, most_rows: int
) -> np.ndarray:
    """Each tree's group: unite along the links `a`-`b` while they fit, then fill groups in turn."""
    parent = np.arange(len(rows), dtype=np.uint32)
    for link in order:
        one, other = find(parent, a[link]), find(parent, b[link])
        together = rows[one] + rows[other]
        if one != other and together <= most_rows:
            rows[unite(parent, one, other)] = together
    numbers, number, filled = np.empty(len(rows), np.int32), 0, 0
    for tree in range(len(rows)):
        if parent[tree] != tree:
            numbers[tree] = numbers[parent[tree]]
            continue
        if filled and filled + rows[tree] > most_rows:
            number, filled = number + 1, 0
        numbers[tree], filled = number, filled + rows[tree]
    return numbers
