import networkx
import numpy as np
import pytest

from wiremill.proofreading import graph as graph_module
from wiremill.proofreading.edits import Link, Request
from wiremill.proofreading.graph import Graph


def random_graphs(rng):
    """Ours, and the same in networkx. Weights often tie, and pass 2**53."""
    ids = np.append(0, np.sort(rng.choice(10**6, 60, replace=False)) + 2**55).astype(np.uint64)
    a, b = np.unique(np.sort(rng.integers(1, len(ids), (75, 2)), 1), axis=0).T
    a, b = a[a != b], b[a != b]
    weights = rng.integers(1, 4, len(a)) + 2**53 * rng.integers(0, 2, len(a))
    plain = networkx.Graph()
    plain.add_nodes_from(ids.tolist())
    plain.add_weighted_edges_from(
        zip(ids[a].tolist(), ids[b].tolist(), weights.tolist(), strict=True), "capacity"
    )
    segments = np.searchsorted(ids, np.array(names(plain), np.uint64))
    return Graph(ids, segments, lambda: {"a": a, "b": b, "weight": weights}), plain


def names(plain):
    return [min(networkx.node_connected_component(plain, node)) for node in sorted(plain)]


@pytest.mark.parametrize("seed", range(12))
def test_merges_and_cuts_give_the_cells_that_networkx_finds(seed, monkeypatch):
    monkeypatch.setattr(graph_module, "_BATCH", 7)
    rng = np.random.default_rng(seed)
    graph, plain = random_graphs(rng)
    for _ in range(40):
        a, b = rng.choice(graph.ids[1:], 2, replace=False).tolist()
        if rng.random() < 0.4:
            graph.apply([Link("link", a, b, 2)])
            plain.add_edge(a, b, capacity=2)
        else:
            graph.apply([Request("cut", a, b)])
            if b in (cell := networkx.node_connected_component(plain, a)):
                side = networkx.minimum_cut(plain.subgraph(cell), a, b)[1][1]
                plain.remove_edges_from(list(networkx.edge_boundary(plain, side)))
        if rng.random() < 0.3:  # cells are found only when asked for
            assert graph.cells_of(graph.ids).tolist() == names(plain)
    assert graph.cells_of(graph.ids).tolist() == names(plain)


@pytest.mark.parametrize("seed", range(6))
def test_a_cut_between_several_supervoxels_is_the_lightest_and_can_be_taken_back(seed):
    rng = np.random.default_rng(seed)
    graph, plain = random_graphs(rng)
    before, cell = names(plain), max(networkx.connected_components(plain), key=len)
    sources, sinks = rng.permutation(sorted(cell))[:6].reshape(2, 3).tolist()
    plain.add_edges_from([*(("s", n) for n in sources), *(("t", n) for n in sinks)])
    changes = graph.cut(sources, sinks)
    assert sum(link.weight for link in changes) == networkx.minimum_cut_value(plain, "s", "t")
    with graph.trying(changes):
        assert not set(graph.cells_of(sources)) & set(graph.cells_of(sinks))
    assert graph.cells_of(graph.ids).tolist() == before
    graph.apply(changes)
    assert graph.cells_of(graph.ids).tolist() != before
    graph.revert(changes)
    assert graph.cells_of(graph.ids).tolist() == before
    assert graph.cut(sources, sinks) == changes
