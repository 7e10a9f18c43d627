"""A cell as a rooted tree: its branches and open ends, after CREST (Shapson-Coe et al. 2021)."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from wiremill.volumes.rows import Rows

_BRANCH = 2000  # nm; a shorter twig, such as a spine, goes with the branch that bears it
_SPUR = 250  # nm beyond the surface of its parent that a twig must reach, to have an end of its own


@dataclass(frozen=True, eq=False)
class Arbor:
    """`order` has the nodes depth first, from the root. `branches` numbers each node's branch from
    1, with 0 for the ball around the root. `ends` are nodes, in that order."""

    order: np.ndarray
    parents: np.ndarray
    branches: np.ndarray
    ends: list[int]

    @classmethod
    def of(cls, tree: Rows, root: int) -> Self:
        """From a connected skeleton, with its `places` and `radius` in nm."""
        places, radius, count = tree["places"], tree["radius"], len(tree["radius"])
        links = sparse.coo_array((np.ones(len(tree["edges"])), tree["edges"].T), (count, count))
        order, parents = sparse.csgraph.depth_first_order(links, root, directed=False)
        parents[root] = root
        steps = np.linalg.norm(places - places[parents], axis=1)
        # At a fork, the twig that reaches farthest is the continuation.
        reach, heirs = np.zeros(count), np.full(count, -1)
        for node in order[:0:-1].tolist():
            if (far := reach[node] + steps[node]) >= reach[parent := parents[node]]:
                reach[parent], heirs[parent] = far, node
        at_root = np.linalg.norm(places - places[root], axis=1) <= radius[root]
        branches, counts, last = np.zeros(count, int), np.ones(count, bool), 0
        for node in order[1:].tolist():
            parent, length = parents[node], reach[node] + steps[node]
            goes_on = heirs[parent] == node
            counts[node] = counts[parent] if goes_on else length > radius[parent] + _SPUR
            leaves_root = not (branches[parent] or at_root[node]) and counts[node]
            if leaves_root or (branches[parent] and not goes_on and length > _BRANCH):
                last += 1
                branches[node] = last
            else:
                branches[node] = branches[parent]
        ends = order[(counts & (heirs < 0))[order]].tolist()
        is_tip = np.count_nonzero((parents == root) & counts) == 2  # itself, and one child
        return cls(order, parents, branches, [root, *ends] if is_tip else ends)

    def inherited(self, marks: dict[int, int]) -> np.ndarray:
        """For each node, the nearest of the `marks` on its way to the root, or 0."""
        found = np.zeros(len(self.parents), int)
        for node in self.order.tolist():
            found[node] = marks.get(node, found[self.parents[node]])
        return found
