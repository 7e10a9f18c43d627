"""One path for each neurite.

A neurite that runs along the face between two chunks is traced in both, and in a thick shaft the
paths to several spines run side by side. Measured as it is stored, that cable counts several times.
"""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from wiremill.analysis.cells.morphology import Skeleton
from wiremill.volumes.rows import components, fold

_SKIN = 100.0  # nm beyond a node's radius that still are its neurite, which is seldom round
_WIDEST = 1000.0  # nm; it bounds the pairs of nodes in a soma
_AT_ONCE = 5000  # nodes, whose neighbours come as Python's lists
_LEAP = 3  # times its length that a step costs where the skeleton has no edge


def thinned(skeleton: Skeleton) -> tuple[Skeleton, np.ndarray]:
    """A skeleton with one path for each neurite, and the indices of the nodes that it keeps.

    This is TEASAR (Sato et al. 2000) on the nodes themselves, in nm. From the farthest that no path
    holds yet, a new one leads towards the thickest. Where it enters the neurite around an earlier
    path, it goes straight to that.
    """
    nodes, radii, edges = skeleton
    trees = components(len(nodes), *edges.T)
    held = _held(np.column_stack([nodes, trees * 2 * _WIDEST]), radii)
    thickest = np.argsort(-radii, kind="stable")
    roots = fold({"tree": trees[thickest], "node": thickest}, ("tree",), {})["node"]
    away, onward, _ = sparse.csgraph.dijkstra(
        _steps(nodes, edges, held), False, roots, return_predecessors=True, min_only=True
    )
    parents, holders = np.full(len(nodes), -1), np.full(len(nodes), -1)
    gaps = np.full(len(nodes), np.inf)

    def keep(path: list[int]) -> None:
        for node in path:
            row = slice(*held.indptr[node : node + 2])
            nearer = held.data[row] < gaps[held.indices[row]]
            members = held.indices[row][nearer]
            gaps[members], holders[members] = held.data[row][nearer], node

    keep(roots.tolist())
    for tip in np.argsort(-away, kind="stable").tolist():
        if holders[tip] >= 0:
            continue
        path = [tip]
        while holders[path[-1]] < 0:
            path.append(onward[path[-1]])
        if holders[path[-1]] != path[-1]:
            path.append(holders[path[-1]])
        parents[path[:-1]] = path[1:]
        keep(path[:-1])
    children = np.flatnonzero(parents >= 0)
    kept = np.union1d(roots, children)
    links = np.searchsorted(kept, np.column_stack([parents[children], children]))
    return Skeleton(nodes[kept], radii[kept], links), kept


def _held(places: np.ndarray, radii: np.ndarray) -> sparse.csr_array:
    """In each node's row, the distances to the nodes that lie in its neurite, itself included."""
    index, reach = KDTree(places), np.minimum(radii + _SKIN, _WIDEST)
    counts = index.query_ball_point(places, reach, return_length=True)
    starts = np.append(0, counts.cumsum())
    members, distances = np.empty(starts[-1], np.int32), np.empty(starts[-1])
    for first in range(0, len(places), _AT_ONCE):
        batch = slice(first, min(first + _AT_ONCE, len(places)))
        pairs = slice(starts[batch.start], starts[batch.stop])
        members[pairs] = np.concatenate(index.query_ball_point(places[batch], reach[batch]))
        ways = places[batch].repeat(counts[batch], 0) - places[members[pairs]]
        distances[pairs] = np.linalg.norm(ways, axis=1)
    return sparse.csr_array((distances, members, starts))


def _steps(nodes: np.ndarray, edges: np.ndarray, held: sparse.csr_array) -> sparse.csr_array:
    """The (n, n) costs of steps. An edge has both directions, to override the leap in either."""
    a, b = np.vstack([edges, edges[:, ::-1]]).T
    lengths = sparse.csr_array((np.linalg.norm(nodes[a] - nodes[b], axis=1), (a, b)), held.shape)
    return lengths + _LEAP * (held - held.multiply(lengths > 0))
