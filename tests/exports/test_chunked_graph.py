from collections import Counter

import networkx
import numpy as np
import pytest
import zstandard
from google.protobuf import descriptor_pb2, message_factory, text_format

from tests.helpers import invoke, make_layer, read, run, smooth_affinities
from tests.proofreading.desk import Desk, edited
from tests.segmentation.learned.erratic import any_image, judge_at_random

SCHEMA = """name: "graph.proto" syntax: "proto3"
message_type { name: "Edges"
  field { name: "ids1" number: 1 type: TYPE_BYTES }
  field { name: "ids2" number: 2 type: TYPE_BYTES }
  field { name: "affinities" number: 3 type: TYPE_BYTES }
  field { name: "areas" number: 4 type: TYPE_BYTES } }
message_type { name: "Chunk"
  field { name: "in_chunk" number: 1 type: TYPE_MESSAGE type_name: ".Edges" }
  field { name: "cross_chunk" number: 2 type: TYPE_MESSAGE type_name: ".Edges" }
  field { name: "between_chunk" number: 3 type: TYPE_MESSAGE type_name: ".Edges" } }
message_type { name: "Components"
  field { name: "components" number: 1 type: TYPE_UINT64 label: LABEL_REPEATED } }"""
MESSAGES = message_factory.GetMessages(
    [text_format.Parse(SCHEMA, descriptor_pb2.FileDescriptorProto())]
)


def edges_of(message):
    fields = {"ids1": "<u8", "ids2": "<u8", "affinities": "<f4", "areas": "<u8"}
    columns = (np.frombuffer(getattr(message, key), kind).tolist() for key, kind in fields.items())
    return list(zip(*columns, strict=True))


@pytest.mark.parametrize("seed", range(4))
def test_components_of_the_export_are_the_segmentation(seed, tmp_path, monkeypatch):
    """With the last two seeds, learned joins connect pieces that do not touch, and then edits."""
    affinities = smooth_affinities(np.random.default_rng(seed), (11, 30, 27))
    affinities[:, :6, :8, :8] = 0
    affinities[:, 2:4, 2:5, 2:5] = 255  # an island
    inputs = {"affinities": make_layer(tmp_path / "in", affinities, (1, -5, 9))}
    segment = {"min_size": 9, "dust_size": 0, "threshold": 0.6}
    if learned := seed >= 2:
        judge_at_random(monkeypatch, (6, 16, 16))
        segment |= {"agglomeration": "learned", "high": 1, "threshold": 0.9}
        inputs["image"] = any_image(tmp_path, affinities.shape[1:], (1, -5, 9))
    run(tmp_path / ("first" if seed == 3 else "run"), inputs=inputs, segment=segment)
    if seed == 3:
        Desk(tmp_path / "first").edit_at_random(np.random.default_rng(0), 30)
        edited(tmp_path / "first", tmp_path / "run")
    invoke("export", tmp_path / "run", "--format=pychunkedgraph", "--chunk-size=10,12,6")
    export = tmp_path / "run/exports/pychunkedgraph"
    pieces, segmentation = read(export / "supervoxels"), read(tmp_path / "run/segmentation")
    z, y, x = (np.indices(pieces.shape).T // (6, 12, 10)).T
    np.testing.assert_array_equal(
        pieces >> 26, (1 << 30 | x << 20 | y << 10 | z) * (segmentation > 0)
    )

    graph, stored = networkx.Graph(), {}
    for file in export.glob("edges/*"):
        name = file.name.removeprefix("edges_").removesuffix(".proto.zst")
        chunk = MESSAGES["Chunk"].FromString(zstandard.decompress(file.read_bytes()))
        listed = (export / f"components/components_{name}.proto").read_bytes()
        numbers, group = list(MESSAGES["Components"].FromString(listed).components), {}
        while numbers:
            group |= dict.fromkeys(numbers[1 : numbers[0] + 1], len(numbers))
            del numbers[: numbers[0] + 1]
        for kind in ("in_chunk", "cross_chunk", "between_chunk"):
            for a, b, affinity, area in edges_of(getattr(chunk, kind)):
                assert "_".join(str(a >> shift & 1023) for shift in (46, 36, 26)) == name
                assert (a >> 26 == b >> 26) == (kind == "in_chunk")
                assert (affinity == np.inf) == (kind == "cross_chunk")
                stored[a, b] = affinity, area
                graph.add_nodes_from((a, b))
                if kind == "cross_chunk" or group[a] == group.get(b):
                    graph.add_edge(a, b)
    expected = {
        frozenset(np.unique(pieces[segmentation == n]).tolist()) for n in np.unique(segmentation)
    }
    assert set(map(frozenset, networkx.connected_components(graph))) == expected - {frozenset([0])}
    assert learned or networkx.number_of_selfloops(graph) >= 1

    areas, sums = Counter(), Counter()
    for (channel, *here), level in np.ndenumerate(affinities):
        there = np.subtract(here, np.eye(3, dtype=int)[2 - channel])
        pair = frozenset(int(pieces[tuple(voxel)]) for voxel in (here, there))
        if there.min() >= 0 and len(pair) == 2 and 0 not in pair:
            areas[pair], sums[pair] = areas[pair] + 1, sums[pair] + level / 255
    bridges = {frozenset(pair) for pair in stored if pair[0] != pair[1]} - set(areas)
    assert bool(bridges) == learned
    assert {frozenset(pair) for pair in stored} >= set(areas)
    for (a, b), (affinity, area) in stored.items():
        assert a >> 26 == b >> 26 or stored[b, a] == pytest.approx((affinity, area))
        if a != b and affinity != np.inf and frozenset((a, b)) not in bridges:
            pair = frozenset((a, b))
            assert (area, affinity) == (areas[pair], pytest.approx(sums[pair] / area, abs=1e-6))
