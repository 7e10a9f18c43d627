"""Merge-error correction by compartment, after Shapson-Coe et al. 2021.

A segment's consistency is the number of its skeleton nodes that have its commonest class. Classes
are columns of axon, dendrite and glia; a soma rightly joins the first two, so it is taken out.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import networkx
import numpy as np

from wiremill.proofreading.min_cut import sink_side

_SOMA_NODES = 5  # a supervoxel with so many is part of a soma
_TRIED = 5  # of the most promising edges


class Cut(NamedTuple):
    """A cut between the supervoxels `a` and `b`, which makes `gain` more nodes consistent.

    `classes` are those of the parts that `a` and `b` are in, as numbers of `CLASSES`.
    """

    a: int
    b: int
    gain: int
    classes: tuple[int, int]


def propose_cuts(
    graph: networkx.Graph, nodes: Mapping[int, np.ndarray], least: int
) -> Iterator[Cut]:
    """The cuts of one segment that each make at least `least` more skeleton nodes consistent.

    `graph` has its supervoxels, and edges with a `capacity`. `nodes` gives each supervoxel's number
    of skeleton nodes in each of `CLASSES`.
    """
    counts = {n: nodes.get(n, np.zeros(6, int)) for n in graph}
    branches = graph.subgraph(n for n in graph if counts[n][1] < _SOMA_NODES)
    waiting = sorted(networkx.connected_components(branches), key=min)
    while waiting:
        part = graph.subgraph(waiting.pop(0))
        if found := _best_cut(part, {n: counts[n][2:5] for n in part}, least):
            cut, side = found
            yield cut
            waiting += [side, set(part) - side]


def _best_cut(
    graph: networkx.Graph, counts: Mapping[int, np.ndarray], least: int
) -> tuple[Cut, set[int]] | None:
    """A cut that gains at least `least` nodes, and the supervoxels on the side of its `b`.

    Edges are ranked on the maximum spanning tree, and then scored as an edit would cut them.
    """
    total = sum(counts.values(), np.zeros(3, int))
    if total.sum() - total.max() < least:
        return None

    def gain(part: np.ndarray) -> int:
        return int(part.max() + (total - part).max() - total.max())

    tree, below, ranked = networkx.maximum_spanning_tree(graph, "capacity"), dict(counts), []
    for a, b in reversed(list(networkx.bfs_edges(tree, min(tree)))):
        below[a] = below[a] + below[b]
        ranked.append((-gain(below[b]), tree.edges[a, b]["capacity"], a, b))
    for promise, _, a, b in sorted(ranked)[:_TRIED]:
        if -promise < least:
            break
        side = _side_of(graph, a, b)
        if gain(part := sum((counts[n] for n in side), np.zeros(3, int))) >= least:
            classes = 2 + int((total - part).argmax()), 2 + int(part.argmax())
            return Cut(a, b, gain(part), classes), side
    return None


def _side_of(graph: networkx.Graph, a: int, b: int) -> set[int]:
    """What goes with `b` when the edges of least `capacity` that part it from `a` are cut."""
    ids, edges = np.array(sorted(graph)), np.array(list(graph.edges(data="capacity")))
    ends, terminals = np.searchsorted(ids, edges[:, :2]), np.searchsorted(ids, [[a], [b]])
    return set(ids[sink_side(len(ids), ends, edges[:, 2], *terminals)].tolist())
