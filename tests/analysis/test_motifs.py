import csv
import json
from collections import Counter

import networkx
import numpy as np
import pytest

from tests.helpers import invoke
from wiremill.analysis.motifs import TRIADS, compare_motifs, rewired
from wiremill.errors import WiremillError


def edges_of(graph):
    return np.array(graph.edges)


def test_a_result_is_replaced_until_a_person_changes_it(tmp_path):
    (table := tmp_path / "synapses.csv").write_text("pre_id,post_id\n1,2\n2,3\n3,1\n3,4\n4,5")
    for shuffles in (39, 40):
        invoke("motifs", table, f"--shuffles={shuffles}", "--to", tmp_path)
        assert json.loads((tmp_path / "motifs.json").read_text())["shuffles"] == shuffles
    (tmp_path / "motifs.png").write_text("with arrows")
    with pytest.raises(WiremillError, match=r"motifs.png has changed"):
        invoke("motifs", table, "--shuffles=39", "--to", tmp_path)
    assert (tmp_path / "motifs.png").read_text() == "with arrows"


def test_counts_equal_those_of_networkx_on_pinky(data, tmp_path):
    table = data / "connectomes/pinky_soma_subgraph_synapses_spines_v185.csv"
    with table.open() as file:
        pairs = [(row["pre_root_id"], row["post_root_id"]) for row in csv.DictReader(file)]
    graph = networkx.DiGraph(pair for pair in pairs if pair[0] != pair[1])
    result = json.loads(invoke("motifs", table, "--shuffles=39", "--to", tmp_path, "--json"))
    census = networkx.triadic_census(graph)
    assert {name: row["observed"] for name, row in result["triads"].items()} == {
        name: count for name, count in census.items() if name not in ("003", "012", "102")
    }
    assert result["reciprocity"] == pytest.approx(networkx.overall_reciprocity(graph))


def test_the_diagrams_show_the_triads_that_they_name():
    for name, links in TRIADS.items():
        assert networkx.triad_type(networkx.DiGraph(map(tuple, links.split()))) == name


def test_rewiring_keeps_degrees_and_reaches_each_graph_as_often():
    """There are nine ways for four cells to have one input and one output each."""
    graphs = rewired(np.array([(0, 1), (1, 0), (2, 3), (3, 2)]), 900, seed=0)
    seen = Counter(tuple(sorted(graph.get_edgelist())) for graph in graphs)
    for edges in seen:
        assert all(sorted(ends) == [0, 1, 2, 3] for ends in zip(*edges, strict=True))
        assert all(a != b for a, b in edges)
    assert len(seen) == 9 and 65 < min(seen.values()) <= max(seen.values()) < 135


def test_planted_motifs_are_found_and_random_graphs_have_few():
    graphs = [networkx.gnm_random_graph(40, 120, seed, directed=True) for seed in range(30)]
    results = [compare_motifs(edges_of(graph), 39, 0) for graph in graphs]
    assert sum(min(row["p"] for row in r["triads"].values()) < 0.05 for r in results) <= 4
    assert sum(r["reciprocal_pairs"]["p"] < 0.05 for r in results) <= 4
    cyclic = networkx.gnm_random_graph(120, 120, 0, directed=True)
    for first in range(0, 45, 3):
        networkx.add_cycle(cyclic, range(first, first + 3))
    assert compare_motifs(edges_of(cyclic), 99, 0)["statement"][1].endswith("triads: 030C.")
    graphs[1].add_edges_from(edges_of(graphs[1])[::3, ::-1].tolist())
    assert "more than chance" in compare_motifs(edges_of(graphs[1]), 99, 0)["statement"][0]


def test_the_command_selects_connections_and_follows_its_seed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    edges = (edges_of(networkx.gnm_random_graph(20, 60, 0, directed=True)) + 2**62).tolist()
    lines = [f"{a},{b}" for a, b in [*edges, *edges[:25], (7, 7)]]
    for name, own in (("a.csv", lines), ("b.csv", lines[::-1])):
        (tmp_path / name).write_text("\n".join(["pre_pt_root_id,post_pt_root_id", *own]))
    (tmp_path / "cells.csv").write_text("\n".join(["pt_root_id", *map(str, edges[0])]))

    def motifs(*arguments):
        return json.loads(invoke("motifs", *arguments, "--shuffles=39", "--json"))

    first = motifs("a.csv")
    assert first["connections"] == 60 and first == motifs("b.csv")
    assert motifs("a.csv", "--min-synapses=2")["connections"] == 25
    assert "too few" in motifs("a.csv", "--cells=cells.csv")["statement"][0]
    assert compare_motifs(np.array(edges) - 2**62, 39, 1)["triads"] != first["triads"]
    with pytest.raises(WiremillError, match="no connection of 3 or more"):
        motifs("a.csv", "--min-synapses=3")
