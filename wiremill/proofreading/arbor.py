"""A cell as a rooted tree: its branches and open ends, after CREST (Shapson-Coe et al. 2021).

They come from the distance to the root along the cell. An end is a peak of that distance, and its
branch reaches down to where it meets one with a higher peak (Edelsbrunner et al. 2002).
"""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from wiremill.shapes.teasar import bridged
from wiremill.volumes.rows import components, fold, roots, take

_BRANCH = 2000  # nm; a shorter twig, such as a spine, goes with the branch that bears it
_TWIG = 200  # nm; a lower bump has no end of its own
_STEPS = [step for step in itertools.product((-1, 0, 1), repeat=3) if step > (0, 0, 0)]
_BRIDGEHEADS = 3000  # nodes among which the ends of bridges are sought


@dataclass(frozen=True, eq=False)
class Solid:
    """A cell as the boxes of a coarse grid that it touches.

    The boxes are the nodes of `graph`, whose edges have their lengths. `depth` is each node's
    distance to the surface, and `step` the diagonal of a box. All are in nm.
    """

    graph: sparse.csr_array
    depth: np.ndarray
    step: float

    @classmethod
    def of(cls, boxes: np.ndarray, side: np.ndarray) -> Self:
        """Connect the (box, 3) z, y, x `boxes`, which are in raster order, and bridge any gaps.

        `side` is the z, y, x size of a box in nm.
        """
        corner, shape = boxes.min(0) - 1, np.ptp(boxes, axis=0) + 3
        numbers, links = np.ravel_multi_index(tuple((boxes - corner).T), shape), []
        for step in _STEPS:
            wanted = numbers + np.dot(step, (shape[1] * shape[2], shape[2], 1))
            found = np.searchsorted(numbers, wanted).clip(max=len(numbers) - 1)
            links.append(np.column_stack([np.arange(len(found)), found])[numbers[found] == wanted])
        edges, places = np.concatenate(links), boxes * side
        surface = np.flatnonzero(np.bincount(edges.ravel(), minlength=len(boxes)) < 2 * len(_STEPS))
        a, b = np.vstack([edges, _bridges(places, edges)]).T
        lengths = np.linalg.norm(places[a] - places[b], axis=1)
        graph = sparse.csr_array((lengths, (a, b)), (len(boxes),) * 2)
        depth = sparse.csgraph.dijkstra(graph, False, surface, min_only=True)
        return cls(graph, depth, float(np.linalg.norm(side)))


def _bridges(places: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The (bridge, 2) nodes of the edges that join the graph's separate parts into one."""
    parts = components(len(places), *edges.T)
    some = np.arange(0, len(places), 1 + len(places) // _BRIDGEHEADS)
    some = np.union1d(some, firsts := np.unique(parts, return_index=True)[1])
    within = np.column_stack([np.arange(len(some)), np.searchsorted(some, firsts[parts[some]])])
    return some[bridged(places[some], within, np.zeros(len(some)), 0)[0][len(within) :]]


@dataclass(frozen=True, eq=False)
class Arbor:
    """A cell's branches and ends, as seen from a root.

    `away` is each node's distance from the root, in nm. `branches` numbers each node's branch from
    1, with 0 for the ball around the root. `ends` are nodes, branch after branch.
    """

    solid: Solid
    away: np.ndarray
    branches: np.ndarray
    ends: list[int]

    @classmethod
    def of(cls, solid: Solid, root: int) -> Self:
        away = sparse.csgraph.dijkstra(solid.graph, False, root)
        peaks, hills, parents, feet = _hills(away, *solid.graph.nonzero())
        heights = away[peaks] - feet
        lowest_end = max(_TWIG, solid.step)
        children: dict[int, list[int]] = {}
        for hill in np.argsort(feet, kind="stable").tolist():
            if heights[hill] > lowest_end and parents[hill] != hill:
                children.setdefault(int(parents[hill]), []).append(hill)
        order, waiting = [], [len(peaks) - 1]
        while waiting:
            order.append(hill := waiting.pop())
            waiting += reversed(children.get(hill, []))

        ball = solid.depth[root] + lowest_end
        is_branch = (heights > _BRANCH) | ((feet < ball) & (heights > lowest_end))
        is_branch[-1] = True
        while (lower := ~is_branch[hills] | (away < feet[hills])).any():
            hills[lower] = parents[hills[lower]]
        numbers = np.zeros(len(peaks), int)
        numbers[order] = is_branch[order].cumsum()
        return cls(solid, away, numbers[hills] * (away > ball), peaks[order].tolist())

    def beyond(self, node: int) -> np.ndarray:
        """The mask of what the root reaches through the cell's cross-section at `node`."""
        a, b = self.solid.graph.nonzero()
        far = self.away >= self.away[node]
        parts = components(len(far), a[far[a] & far[b]], b[far[a] & far[b]])
        return parts == parts[node]


def _hills(away: np.ndarray, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, ...]:
    """The merge tree of the distances `away`, over the edges from `a` to `b`.

    Returns the node of each peak, the highest last, and the peak that lies uphill of each node.
    Then, for each peak, the higher one that it joins, and the level at which it does.
    """
    order = np.argsort(away, kind="stable")
    ranks = np.argsort(order)
    uphill = np.arange(len(order))
    np.maximum.at(uphill, np.minimum(ranks[a], ranks[b]), np.maximum(ranks[a], ranks[b]))
    peaks, hills = np.unique(roots(uphill)[ranks], return_inverse=True)
    passes = {"a": hills[a], "b": hills[b], "level": np.minimum(away[a], away[b])}
    passes = fold(take(passes, passes["a"] != passes["b"]), ("a", "b"), {"level": np.maximum})
    passes = take(passes, np.argsort(-passes["level"], kind="stable"))
    parents, feet = np.arange(len(peaks)), np.zeros(len(peaks))
    for first, second, level in zip(*(column.tolist() for column in passes.values()), strict=True):
        while parents[first] != first:
            first = parents[first]
        while parents[second] != second:
            second = parents[second]
        if first != second:
            parents[min(first, second)], feet[min(first, second)] = max(first, second), level
    return order[peaks], hills, parents, feet
