import itertools

import cc3d
import networkx
import numpy as np
import pyarrow.parquet
import pytest

from tests.helpers import contents, invoke, make_layer, plan_of, read, rows, run, run_plan
from wiremill.components.components_stage import Clefts
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Feed
from wiremill.errors import Note
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url


@pytest.mark.parametrize("seed", range(30))
def test_components_equal_cc3d_on_the_whole_volume(seed, tmp_path):
    """At these densities, many voxels touch only by an edge or a corner."""
    rng = np.random.default_rng(seed)
    shape, offset = tuple(rng.integers(1, 16, 3)), rng.integers(-9, 9, 3)
    values = (rng.random(shape) < rng.choice([0, 0.05, 0.1, 0.3])) * rng.integers(
        1, 2 + seed % 2, shape
    )
    stored = values.astype("u8") * np.uint64(2**60 + 1) if seed % 2 else values.astype("u1") * 200
    layer = Layer.open(to_url(make_layer(tmp_path / "in", stored, offset, (1.0, 1.0, 1.0))))
    output, chunk = Store(to_url(tmp_path / "run")), tuple(rng.integers(3, 9, 3).tolist())
    stage = Clefts(
        output=output,
        source=Feed(layer, layer.bounds, "x"),
        chunk=chunk,
        threshold=0.5,
        min_volume=2,
    )
    run_plan(Plan(RunFolder(output), (stage,), {}), rng)

    labels, expected, table = cc3d.connected_components(values), np.zeros(shape, np.uint64), []
    for label in range(1, labels.max() + 1):
        if len(voxels := (np.argwhere(labels == label) + offset)[:, ::-1]) >= 2:
            expected[labels == label] = first = np.flatnonzero(labels == label)[0] + 1
            table.append((first, *voxels.mean(0), len(voxels), *voxels.min(0), *voxels.max(0) + 1))
    np.testing.assert_array_equal(read(tmp_path / "run/clefts"), expected)
    assert rows(tmp_path / "run/clefts.parquet") == sorted(table)


def test_a_nucleus_through_many_chunks_is_one_component(tmp_path):
    z, y, x = np.indices((20, 40, 40))
    probability = np.float32(np.hypot(np.hypot(z - 10, y - 20), x - 20) < 9)
    probability[0, 0, 0] = 0.9
    inputs = {"probability": make_layer(tmp_path / "in", probability, resolution=(100, 100, 100))}
    run(tmp_path / "run", inputs=inputs, components={"chunk_size": [18, 18, 9], "min_volume": 2e6})
    size = int(probability.sum())
    assert rows(tmp_path / "run/components.parquet", "x", "y", "z", "size") == [(20, 20, 10, size)]
    assert (read(tmp_path / "run/components") > 0).sum() == size


@pytest.mark.parametrize("zoom", [1, 2])
def test_partners_of_true_clefts_with_large_ids_for_any_chunks(tissue, zoom, tmp_path):
    offset, shift = (3, -50, 20), 2**63 + 1
    labels = np.where(tissue.labels > 0, tissue.labels + np.uint64(shift), np.uint64(0))
    given = {"image": tissue.image, "segmentation": labels, "clefts": tissue.clefts}
    given = {key: array.repeat(zoom, 1).repeat(zoom, 2) for key, array in given.items()}
    layout = offset, (30, 12 / zoom, 12 / zoom), (32, 128, 128)
    inputs = {key: make_layer(tmp_path / key, array, *layout) for key, array in given.items()}
    for name, chunk in (("whole", [512, 512, 80]), ("cut", [50 * zoom, 61 * zoom, 9])):
        run(tmp_path / name, inputs=inputs, synapses={"chunk_size": chunk})
    whole, cut = (contents(tmp_path / name) for name in ("whole", "cut"))
    final = [name for name in whole if name.startswith(("synapse", "connect"))]
    assert [whole[name] for name in final] == [cut[name] for name in final]

    def at(key, row, prefix):
        return given[key][
            tuple(row[prefix + axis] - o for axis, o in zip("zyx", offset, strict=True))
        ]

    found = pyarrow.parquet.read_table(tmp_path / "cut/synapses.parquet").to_pylist()
    truth = {
        s["id"]: (int(s["pre_id"]) + shift, int(s["post_id"]) + shift) for s in tissue.synapses
    }
    right = [truth[at("clefts", row, "")] == (row["pre_id"], row["post_id"]) for row in found]
    assert sum(right) >= 0.8 * len(truth) > 3
    for row, side in itertools.product(found, ("pre_", "post_")):
        assert int(at("segmentation", row, side)) == row[f"{side}id"] == row[f"{side}supervoxel_id"]


def test_both_sides_in_one_segment_are_an_autapse(tissue, tmp_path):
    synapse = tissue.synapses[0]
    labels = np.where(tissue.labels == synapse["pre_id"], synapse["post_id"], tissue.labels)
    given = {"image": tissue.image, "segmentation": labels.astype("u8")}
    given["clefts"] = (tissue.clefts == synapse["id"]).astype("u8")
    inputs = {key: make_layer(tmp_path / key, array) for key, array in given.items()}
    run(tmp_path / "run", inputs=inputs, synapses={})
    assert rows(tmp_path / "run/synapses.parquet") == []
    run(tmp_path / "run", inputs=inputs, synapses={"autapses": True}, redo=["synapses"])
    assert rows(tmp_path / "run/synapses.parquet", "pre_id", "post_id") == [
        (synapse["post_id"],) * 2
    ]


def test_a_semantic_layer_that_says_the_opposite_reverses_synapses(tissue, sample, tmp_path):
    inputs = {"image": "image", "segmentation": "labels", "clefts": "clefts"}
    inputs = {key: str(sample / name) for key, name in inputs.items()}
    inputs["semantic"] = make_layer(tmp_path / "semantic", 5 - tissue.semantic)
    run(tmp_path / "run", inputs=inputs, synapses={"orient": True})
    found = set(rows(tmp_path / "run/synapses.parquet", "post_id", "pre_id"))
    truth = set(tissue.synapses[["pre_id", "post_id"]].tolist())
    assert len(found & truth) >= 0.8 * len(truth)


def test_the_cleft_net_finds_simulated_synapses(tissue, sample, tmp_path):
    inputs = {"image": str(sample / "image"), "segmentation": str(sample / "labels")}
    run(tmp_path, inputs=inputs, synapses={})
    found = set(rows(tmp_path / "synapses.parquet", "pre_id", "post_id"))
    truth = set(tissue.synapses[["pre_id", "post_id"]].tolist())
    assert 2 * len(found & truth) / (len(found) + len(truth)) >= 0.7


REST = {"meshes": {}, "skeletons": {}, "report": True}


def test_no_synapses_give_an_empty_table_and_graph(tmp_path):
    blank = np.zeros((3, 40, 40), np.uint8)
    inputs = {"image": make_layer(tmp_path / "image", blank)}
    run(tmp_path / "run", inputs=inputs, affinities={}, segment={}, synapses={}, **REST)
    assert (
        rows(tmp_path / "run/synapses.parquet", "id", "pre_id", "post_id", "x", "y", "z", "size")
        == []
    )
    assert len(networkx.read_graphml(tmp_path / "run/connectome.graphml")) == 0
    assert invoke("query", tmp_path / "run") == "No connections.\n"
    for form in ("cave", "csv", "matrix", "plots"):
        invoke("export", tmp_path / "run", "--format", form)
        assert any((tmp_path / "run/exports" / form).glob("[!.]*"))


def test_a_spec_with_the_retired_key_near_membranes_still_opens(sample, tmp_path):
    inputs = {"image": str(sample / "image"), "segmentation": str(sample / "labels")}
    with pytest.warns(Note, match="near_membranes is ignored"):
        plan = plan_of(tmp_path, inputs=inputs, synapses={"near_membranes": True})
    assert "near_membranes" not in plan.spec["synapses"]
