"""Reciprocity and three-cell motifs, against random graphs with the same degrees."""

import random
from collections.abc import Iterator
from typing import Any

import igraph
import numpy as np

from wiremill.analysis.significance import LEVEL, rank_p

MOTIFS = "motifs"
# Holland and Leinhardt's names of the connected triads, with their connections among cells 0 to 2.
TRIADS = {
    "021D": "01 02",
    "021U": "10 20",
    "021C": "10 02",
    "111D": "01 10 20",
    "111U": "01 10 02",
    "030T": "01 02 12",
    "030C": "01 12 20",
    "201": "01 10 02 20",
    "120D": "01 02 12 21",
    "120U": "10 20 12 21",
    "120C": "10 02 12 21",
    "210": "10 02 20 12 21",
    "300": "01 10 02 20 12 21",
}
_SWAPS = 10  # tries for each connection, in each random graph


def rewired(edges: np.ndarray, shuffles: int, seed: int) -> Iterator[igraph.Graph]:
    """Random graphs in which each cell has as many inputs and outputs as in the (n, 2) `edges`.

    Each starts from `edges`, in which random pairs of connections then swap their targets.
    """
    observed, stream = _graph(edges), random.Random(seed)
    for _ in range(shuffles):
        graph = observed.copy()
        igraph.set_random_number_generator(stream)
        try:
            graph.rewire(_SWAPS * len(edges))
        finally:
            igraph.set_random_number_generator(random)
        yield graph


def compare_motifs(edges: np.ndarray, shuffles: int, seed: int) -> dict[str, Any]:
    """What `motifs.json` holds, for (n, 2) `edges` of cells from 0 on, without repeats or loops.

    Each p is two-sided, and a triad's allows for there being 13.
    """
    counts = np.array([_counts(_graph(edges)), *map(_counts, rewired(edges, shuffles, seed))])
    # The observed graph counts among the others, so that under the null all are treated alike.
    # Without the 1, a triad that one graph has once would outscore every real excess.
    scores = (counts - counts.mean(0)) / np.sqrt(counts.var(0) + 1)
    extremes = np.abs(scores[1:, 1:]).max(1)
    rows = [
        {
            "observed": int(column[0]),
            "expected": float(column[1:].mean()),
            "range": np.quantile(column[1:], [LEVEL / 2, 1 - LEVEL / 2]).tolist(),
            "p": rank_p(abs(scores[0, n]), extremes if n else np.abs(scores[1:, 0])),
        }
        for n, column in enumerate(counts.T)
    ]
    result = {
        "cells": len(np.unique(edges)),
        "connections": len(edges),
        "shuffles": shuffles,
        "seed": seed,
        "reciprocity": 2 * int(counts[0, 0]) / len(edges),
        "reciprocal_pairs": rows[0],
        "triads": dict(zip(TRIADS, rows[1:], strict=True)),
    }
    return result | {"statement": _statement(result, fixed=not counts.std(0).any())}


def _graph(edges: np.ndarray) -> igraph.Graph:
    return igraph.Graph(edges=edges.tolist(), directed=True)


def _counts(graph: igraph.Graph) -> np.ndarray:
    """The (14,) numbers of pairs that are connected both ways, and of each of `TRIADS`."""
    census = graph.triad_census()
    return np.array([sum(graph.is_mutual()) // 2, *(census[name] for name in TRIADS)], np.int64)


def _statement(result: dict[str, Any], fixed: bool) -> list[str]:
    if fixed:
        return ["Rewiring changed no count, so these connections are too few or too fixed to test."]
    pairs, triads = result["reciprocal_pairs"], result["triads"]
    verdict = {1: "more than chance gives", -1: "fewer than chance gives", 0: "within chance"}
    lines = [
        f"Pairs of cells that are connected both ways: {pairs['observed']:,}, against "
        f"{pairs['expected']:,.1f} in random graphs with the same degrees. "
        f"That is {verdict[_side(pairs)]} (p = {pairs['p']:.2g})."
    ]
    for side, word in ((1, "More"), (-1, "Less")):
        if names := [name for name, row in triads.items() if _side(row) == side]:
            lines.append(f"{word} common than by chance, among triads: {', '.join(names)}.")
    if len(lines) == 1:
        return [*lines, "No triad is more or less common than by chance."]
    return [*lines, "Distance, cell types or reciprocity alone can cause such differences."]


def _side(row: dict[str, Any]) -> int:
    return int(np.sign(row["observed"] - row["expected"])) * (row["p"] < LEVEL)
