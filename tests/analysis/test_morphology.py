import csv
import itertools

import networkx
import numpy as np
import pytest

from wiremill.analysis.cells.compartments import consistent
from wiremill.analysis.cells.morphology import Morphology, Skeleton
from wiremill.analysis.cells.spines import find_spines
from wiremill.analysis.cells.thinning import thinned
from wiremill.shapes.settings import SkeletonSettings
from wiremill.shapes.teasar import join, trace


@pytest.mark.parametrize("seed", range(20))
def test_no_labelling_is_more_consistent(seed):
    rng = np.random.default_rng(seed)
    nodes, seen = rng.uniform(0, 1000, (8, 3)), rng.integers(0, 3, 8)
    edges = np.array([(rng.integers(n), n) for n in range(1, 8) if n != 5])
    cable = np.ones(8)
    for a, b in edges:
        cable[[a, b]] += np.linalg.norm(nodes[a] - nodes[b]) / 2

    def score(labels):
        changes = (labels[..., edges[:, 0]] != labels[..., edges[:, 1]]).sum(-1)
        return (labels == seen) @ cable - 500 * changes

    best = score(np.array(list(itertools.product(range(3), repeat=8)))).max()
    assert score(consistent(seen, nodes, edges, 500)) == pytest.approx(best)


@pytest.mark.parametrize(
    ("twig", "radius", "base", "expected"),
    [
        ([(0, 350, 0), (0, 900, 0)], 60, 2, [0, 1]),  # it begins within the shaft
        ([(0, 450, 0), (0, 900, 0)], 60, 2, [1, 1]),
        ([(0, 450, 0)], 60, 2, [0]),  # too low
        ([(0, 900, 0), (0, 3500, 0)], 60, 2, [0, 0]),  # too long
        ([(0, 900, 0)], 280, 2, [0]),  # too thick
        ([(0, 900, 0)], 60, 5, [0]),  # on no dendrite
        ([(0, 900, 0), (0, 2500, 0)], 60, 7, [1, 1]),  # longer than what is left of the shaft
    ],
)
def test_what_counts_as_a_spine(twig, radius, base, expected):
    shaft = np.outer(np.arange(9), (0, 0, 1000.0))
    nodes = np.vstack([shaft, shaft[base] + twig])
    parents = np.array([*range(-1, 8), base, *range(9, len(nodes) - 1)])
    radii = np.repeat([300, radius], [9, len(twig)])
    found = find_spines(nodes, radii, parents, np.arange(len(nodes)) != 5, 3000)
    assert found.tolist() == [0] * 9 + expected


@pytest.mark.parametrize(("fork", "expected"), [(200, [0, 1, 2]), (600, [1, 1, 1])])
def test_two_heads_are_one_spine_unless_they_part_within_the_shaft(fork, expected):
    twigs = [(0, fork, 0), (500, 900, 0), (-500, 900, 0)]
    nodes, radii = (
        np.array([(0, 0, 0), (0, 0, 5e3), (0, 0, -2e3), *twigs]),
        np.array([300, 300, 200, 60, 60, 60]),
    )
    found = find_spines(nodes, radii, np.array([-1, 0, 0, 0, 3, 3]), np.ones(6, bool), 3000)
    assert found.tolist() == [0, 0, 0, *expected]


@pytest.mark.parametrize("name", ["722817260", "754534424"])
def test_a_hemibrain_cell_is_rooted_anew_and_has_its_synapses_on_their_nodes(data, name):
    table = np.loadtxt(data / f"connectomes/hemibrain/{name}.swc")
    assert (table[:, 0] == np.arange(len(table)) + 1).all()
    nodes = table[:, 4:1:-1] * 8
    edges = table[table[:, 6] > 0][:, [0, 6]].astype(int) - 1
    graph, soma = networkx.Graph(), len(nodes) // 2
    graph.add_weighted_edges_from((a, b, np.linalg.norm(nodes[a] - nodes[b])) for a, b in edges)
    skeleton = Skeleton(nodes, table[:, 5] * 8, edges)
    cell = Morphology.of(skeleton, np.zeros(len(nodes), np.uint8), nodes[[soma]] + 1, 3000)

    assert (cell.nodes[0] == nodes[soma]).all() and cell.classes.tolist().count(1) == 1
    assert (cell.parents < np.arange(len(nodes))).all()
    found = {
        (tuple(cell.nodes[parent]), tuple(cell.nodes[node]))
        for node, parent in enumerate(cell.parents)
        if parent >= 0
    }
    assert found == {(tuple(nodes[a]), tuple(nodes[b])) for a, b in networkx.bfs_edges(graph, soma)}
    assert cell.measures(False) == {"cable_nm": pytest.approx(graph.size("weight"))}

    with (data / f"connectomes/hemibrain/{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    places = np.array([[row[axis] for axis in "zyx"] for row in rows], float) * 8
    theirs = nodes[[int(row["node_id"]) - 1 for row in rows]]
    assert (cell.nodes[cell.nearest(places) - 1] == theirs).all(1).mean() > 0.99


def cable(skeleton):
    return np.linalg.norm(np.subtract(*skeleton.nodes[skeleton.edges.T]), axis=1).sum()


@pytest.mark.parametrize("face", [7, 9, 12])
def test_a_tube_along_the_face_of_two_chunks_is_measured_once(face):
    z, y, _ = np.indices((21, 21, 200))
    tube, voxel = (np.hypot(z - 10, y - 10) < 7).astype(np.uint32), (40.0, 40.0, 40.0)
    halves = [(tube[:, : face + 1], (0, 0, 0), face), (tube[:, face:], (0, face, 0), 0)]
    traced = (trace(own, at, [(1, n)], voxel, SkeletonSettings()) for own, at, n in halves)
    tree = join([next(own)[1] for own in traced], voxel)
    stored = Skeleton(tree["voxels"] * voxel, tree["radius"], tree["edges"])
    assert cable(stored) > 15_000
    assert cable(thinned(stored)[0]) == pytest.approx(8000, rel=0.1)


@pytest.mark.parametrize("seed", range(10))
def test_thinning_keeps_the_trees_and_loses_no_branch(seed):
    rng = np.random.default_rng(seed)
    parents = np.maximum(np.arange(300) - rng.choice([1, 20], 300, p=[0.9, 0.1]), 0)
    nodes, radii = rng.normal(0, 80, (300, 3)), rng.uniform(20, 200, 300)
    for node in range(1, 300):
        nodes[node] += nodes[parents[node]]
    edges = rng.permutation(np.column_stack([parents, np.arange(300)])[1:])[3:]
    found, kept = thinned(Skeleton(nodes, radii, edges))
    assert (found.nodes == nodes[kept]).all()
    forest = networkx.empty_graph(len(found.nodes))
    forest.add_edges_from(found.edges.tolist())
    assert networkx.is_forest(forest) and networkx.number_connected_components(forest) == 4
    beyond = np.linalg.norm(nodes[:, None] - found.nodes, axis=2) - found.radii
    assert beyond.min(1).max() <= 100


def test_thinning_leaves_a_lone_node():
    found, _ = thinned(Skeleton(np.ones((1, 3)), np.ones(1), np.zeros((0, 2), int)))
    assert (found.nodes.shape, found.edges.shape) == ((1, 3), (0, 2))
