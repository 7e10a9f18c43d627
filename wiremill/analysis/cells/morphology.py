"""A cell's skeleton with its root, compartments and spines. All lengths are nm."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from wiremill.analysis.cells.compartments import AXON, DENDRITE, SOMA
from wiremill.analysis.cells.spines import find_spines
from wiremill.analysis.cells.trees import lengths_to_parents, rooted
from wiremill.volumes.rows import Rows


class Skeleton(NamedTuple):
    """A skeleton of (n, 3) `nodes` z, y, x with (n,) `radii`, whose (m, 2) `edges` form trees."""

    nodes: np.ndarray
    radii: np.ndarray
    edges: np.ndarray


@dataclass(frozen=True)
class Morphology:
    """A rooted skeleton. Parents precede children, a root's is -1, and the cell's root is first."""

    nodes: np.ndarray
    radii: np.ndarray
    parents: np.ndarray
    classes: np.ndarray
    spines: np.ndarray

    @classmethod
    def of(
        cls, skeleton: Skeleton, classes: np.ndarray, somata: np.ndarray, max_spine: float
    ) -> Self:
        """Root a skeleton and find its spines, from its nodes' `classes` and its (k, 3) `somata`.

        A tree's root is the node nearest to a soma; else its thickest of the class soma; else its
        thickest.
        """
        nodes, radii, edges = skeleton
        listed = np.zeros(len(nodes), bool)
        if len(somata):
            listed[KDTree(nodes).query(somata)[1]] = True
        order, parents = rooted(edges, np.lexsort([-radii, classes != SOMA, ~listed]))
        classes = np.where(listed, SOMA, classes).astype(np.uint8)[order]
        nodes, radii = nodes[order], radii[order]
        parents = np.append(np.argsort(order), -1)[parents[order]]
        spines = find_spines(nodes, radii, parents, classes == DENDRITE, max_spine)
        classes[spines > 0] = DENDRITE
        return cls(nodes, radii, parents, classes, spines)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The number, from 1, of the node that is nearest to each of the (k, 3) `points`."""
        return KDTree(self.nodes).query(points)[1] + 1 if len(points) else np.zeros(0, int)

    def measures(self, classified: bool) -> dict[str, float]:
        """Columns of the cell table. An edge counts for the compartment of its outer node."""
        cable = lengths_to_parents(self.nodes, self.parents)
        found = {"cable_nm": float(cable.sum())}
        if not classified:
            return found
        parts = {"soma": self.classes == SOMA, "axon": self.classes == AXON}
        parts |= {"dendrite": (self.classes == DENDRITE) & (self.spines == 0)}
        parts |= {"spine": self.spines > 0}
        found |= {f"{name}_cable_nm": float(cable[part].sum()) for name, part in parts.items()}
        return found | {"spines": int(self.spines.max())}

    def rows(self) -> Rows:
        """Columns of the node table, with nodes numbered from 1, as in SWC."""
        rows = {"node_id": np.arange(1, len(self.nodes) + 1, dtype=np.int32)}
        rows["parent_id"] = np.where(self.parents < 0, -1, self.parents + 1).astype(np.int32)
        rows |= zip(("x_nm", "y_nm", "z_nm"), self.nodes.T[::-1].astype(np.float32), strict=True)
        return rows | {"radius_nm": self.radii, "class": self.classes, "spine": self.spines}
