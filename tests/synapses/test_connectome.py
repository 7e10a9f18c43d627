import itertools
import json
from collections import Counter

import networkx
import numpy as np
import pytest
from neuroglancer.read_precomputed_annotations import AnnotationReader

import wiremill
from tests.helpers import contents, invoke, rows
from tests.synapses.made_up import BIG, RESOLUTION, assignments, consolidate
from wiremill.errors import WiremillError
from wiremill.synapses import annotations, connectome_stage
from wiremill.synapses.consolidation import orient
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points


@pytest.fixture(autouse=True)
def _several_buckets_and_levels(monkeypatch):
    monkeypatch.setattr(connectome_stage, "PER_BUCKET", 30)
    monkeypatch.setattr(annotations, "_LIMIT", 5)


def reference(table):
    """id, pre, post, size and clefts of each synapse, by comparing all pairs."""
    places, ends = points(table) * RESOLUTION, np.stack([table["pre_id"], table["post_id"]], 1)
    graph = networkx.empty_graph(np.flatnonzero(ends[:, 0] != ends[:, 1]).tolist())
    near = np.linalg.norm(places[:, None] - places, axis=2) <= 700
    same = (ends[:, None] == ends).all(2) & (ends[:, 0] != ends[:, 1])
    graph.add_edges_from(np.argwhere(near & same).tolist())
    for group in map(list, networkx.connected_components(graph)):
        main = min(group, key=lambda n: (-table["size"][n], table["id"][n]))
        yield int(table["id"][main]), *ends[main].tolist(), table["size"][group].sum(), len(group)


@pytest.mark.parametrize("seed", range(3))
def test_merging_equals_the_definition_however_clefts_are_parted(seed, tmp_path):
    table = assignments(seed)
    output = consolidate(tmp_path / "a", table, parts=1)
    assert contents(output) == contents(consolidate(tmp_path / "b", table, parts=11))
    found = rows(output / "synapses.parquet", "id", "pre_id", "post_id", "size", "clefts")
    assert found == sorted(reference(table))
    assert max(row[4] for row in found) > 1
    assert len(list(output.glob("synapses.parquet/*"))) == 4

    weights = Counter(row[1:3] for row in found)
    graph = networkx.read_graphml(output / "connectome.graphml", int)
    assert {(a, b): weight for a, b, weight in graph.edges(data="weight")} == weights
    assert (output / "connectome.graphml").read_text().count("<node") == len(graph)


def test_neuroglancers_own_reader_finds_each_synapse_in_every_index(tmp_path):
    output = consolidate(tmp_path, assignments(0))
    table = rows(output / "synapses.parquet", "id", "pre_id", "post_id", "pre_x", "pre_y", "pre_z")
    reader = AnnotationReader(f"file://{output}/synapse_annotations/")
    for number, pre, post, *place in table:
        line = reader.by_id[number]
        assert [list(side) for side in line.segments] == [[pre], [post]]
        assert list(line.point_a - 0.5) == place
    for column, side in ((1, "pre"), (2, "post")):
        expected = {row[0] for row in table if row[column] == BIG + 1}
        assert {int(line.id) for line in reader.relationships[side][BIG + 1]} == expected
    assert len(reader.spatial) > 2
    assert sorted(int(line.id) for line in reader.get_within_spatial_bounds()) == [
        r[0] for r in table
    ]
    for level in reader.spatial:
        for cell in np.ndindex(*level.metadata["grid_shape"]):
            for line in level.get(cell).result() or ():
                place = line.point_a - 0.5 - reader.lower_bound
                assert tuple(place // level.metadata["chunk_size"]) == cell


def test_only_votes_without_dissent_reverse_a_synapse():
    unknown, soma, axon, dendrite, glia = range(5)
    table = assignments(0, 25)
    table["pre_class"], table["post_class"] = np.indices((5, 5)).reshape(2, -1)
    table["pre_x"], table["post_x"] = np.zeros(25), np.ones(25)
    reversed_ones = {divmod(n, 5) for n in np.flatnonzero(orient(table)["pre_x"])}
    expected = {*itertools.product((soma, dendrite), (axon, unknown, glia))}
    assert reversed_ones == expected | {(unknown, axon), (glia, axon)}


def test_queries_agree_with_networkx(tmp_path):
    output = consolidate(tmp_path, assignments(1, 150))
    graph, cell = networkx.read_graphml(output / "connectome.graphml", int), BIG + 2
    connectome = wiremill.Connectome(output)
    edges = [(a, b, data["weight"], data["size"]) for a, b, data in graph.edges(data=True)]
    edges.sort(key=lambda edge: (-edge[2], -edge[3], edge[:2]))
    assert connectome.strongest(7) == edges[:7]
    assert connectome.partners(cell) == [edge for edge in edges if cell in edge[:2]]
    assert connectome.partners(5) == connectome.paths(5, cell) == []
    for hops, least in ((1, 1), (3, 1), (4, 2)):
        strong = networkx.DiGraph(edge[:2] for edge in edges if edge[2] >= least)
        expected = list(networkx.all_simple_paths(strong, cell, BIG + 3, hops))
        found = connectome.paths(cell, BIG + 3, hops=hops, min_synapses=least, count=10_000)
        assert sorted(found) == sorted(expected) != []
        assert found == sorted(found, key=len)

    listed = json.loads(invoke("query", output, "--cell", cell, "--json"))
    assert [int(row["post_id"]) for row in listed] == [c.post_id for c in connectome.partners(cell)]
    assert invoke("query", output, "--cell", cell, "--to", BIG + 3).startswith(f"{cell} -> ")
    with pytest.raises(WiremillError, match="whole number"):
        connectome.partners(float(cell))


def test_a_storage_librarys_warning_does_not_spoil_json(tmp_path, monkeypatch):
    """cloud-files prints one when it first reaches gs:// without a file of secrets."""
    output, get = consolidate(tmp_path, assignments(0)), Store.get
    for command in ("status", "query"):
        warnings = ["Using default Google credentials."]

        def noisy(*arguments, warnings=warnings):
            warnings and print(warnings.pop())
            return get(*arguments)

        monkeypatch.setattr(Store, "get", noisy)
        assert json.loads(invoke(command, output, "--json")) and not warnings
