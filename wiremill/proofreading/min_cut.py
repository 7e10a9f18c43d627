"""The minimum cut of a graph, by the algorithm of Boykov and Kolmogorov 2004."""

import numpy as np


def sink_side(
    count: int, edges: np.ndarray, weights: np.ndarray, sources: np.ndarray, sinks: np.ndarray
) -> np.ndarray:
    """Which of `count` nodes go with `sinks` when the lightest edges that part them are cut.

    `edges` are (edge, 2) nodes, with integer `weights`. Of equally light cuts, it takes the one
    that leaves the fewest nodes with `sinks`.
    """
    import maxflow

    graph = maxflow.Graph[int](count, len(edges))
    nodes, weights = graph.add_nodes(count), weights.astype(np.int64)
    graph.add_edges(edges[:, 0].astype(np.int64), edges[:, 1].astype(np.int64), weights, weights)
    # A terminal's own tie is stronger than all its edges together, so no cut goes through it.
    strength, ties = np.ones(count, np.int64), np.zeros((2, count), np.int64)
    np.add.at(strength, edges.ravel(), weights.repeat(2))
    ties[0, sources], ties[1, sinks] = strength[sources], strength[sinks]
    graph.add_grid_tedges(nodes, *ties)
    graph.maxflow()
    return graph.get_grid_segments(nodes)
