"""Dendritic spines, from a skeleton alone."""

import numpy as np
from scipy.spatial import KDTree

from wiremill.analysis.cells.trees import lengths_to_parents
from wiremill.volumes.rows import roots

_SKIN = 100.0  # nm beyond its radius that still are the shaft, which is seldom round
_PROTRUSION = 200.0  # nm beyond that radius for a spine; tracing leaves lesser twigs in any shaft
_SLENDER = 0.75  # of the shaft's radius; a thicker twig is the shaft's own end


def find_spines(
    nodes: np.ndarray, radii: np.ndarray, parents: np.ndarray, dendrite: np.ndarray, longest: float
) -> np.ndarray:
    """The (n,) spine of each node, numbered from 1, or 0.

    A spine is a side branch under `longest` nm that leaves a node of the (n,) mask `dendrite`,
    stands out from the shaft, and is more slender. One with several heads counts once. `nodes` are
    (n, 3) and `radii` (n,), in nm. `parents` come before their children, and a root's is -1.
    """
    count, numbers = len(nodes), np.arange(len(nodes))
    if not dendrite.any():
        return np.zeros(count, np.int32)
    side = _side_branches(lengths_to_parents(nodes, parents), radii, parents, longest)
    shaft, twigs = np.flatnonzero(~side), np.flatnonzero(side)
    beyond, bases = np.zeros(count), numbers.copy()
    away, nearest = KDTree(nodes[shaft]).query(nodes[twigs])
    bases[twigs] = shaft[nearest]
    beyond[twigs] = away - radii[bases[twigs]]
    # A twig begins inside the shaft, and may fork there. Spines are the parts outside.
    outside = beyond > _SKIN
    firsts = roots(np.where(outside & outside[parents], parents, numbers))
    judged = (beyond > _PROTRUSION) & dendrite[bases[firsts]]
    slender = radii < _SLENDER * radii[bases[firsts]]
    is_spine = np.bincount(firsts[judged], slender[judged] - 0.5, count) > 0
    return (is_spine.cumsum() * is_spine)[firsts].astype(np.int32)


def _side_branches(
    lengths: np.ndarray, radii: np.ndarray, parents: np.ndarray, longest: float
) -> np.ndarray:
    """The (n,) mask of the nodes on side branches that are shorter than `longest` nm.

    At a fork, the shaft goes where there is most volume. Going by length would lead it into a spine
    wherever a dendrite is cut off.
    """
    links = [link for link in enumerate(parents.tolist()) if link[1] >= 0]
    steps, reach, volumes = lengths.tolist(), lengths.tolist(), (lengths * radii**2).tolist()
    for node, parent in reversed(links):
        volumes[parent] += volumes[node]
        reach[parent] = max(reach[parent], steps[parent] + reach[node])
    order = np.lexsort([-np.array(volumes), parents])
    ranks = np.empty_like(order)  # among the children of one node
    ranks[order] = np.arange(len(order)) - np.searchsorted(parents[order], parents[order])
    ways = np.where(parents[parents] < 0, 2, 1)  # the shaft passes through a root
    short = (np.array(reach) < longest) & (parents >= 0) & (ranks >= ways)
    side = short.tolist()
    for node, parent in links:
        side[node] = side[node] or side[parent]
    return np.array(side)
