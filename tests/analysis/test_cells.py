import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest

import wiremill
from tests.analysis.cortex import MOUSE, simulate_somata
from tests.analysis.drawn import AXON, GLIA, MERGED, NEURON, OFFSET, SPINES, UNKNOWN, Drawn
from tests.helpers import contents, invoke, make_layer, plan_of, rows, run, run_plan, stages_of
from wiremill.analysis.cells import cells_stage
from wiremill.analysis.cortical_layers.arcs import PLANE
from wiremill.analysis.cortical_layers.model import Layers
from wiremill.analysis.results import write_result
from wiremill.engine import shuffle
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes.store import Store, to_url

TABLES = ("cells.parquet", "nodes.parquet", "synapse_nodes.parquet")


@pytest.fixture(scope="module")
def drawn(tmp_path_factory):
    drawn = Drawn(tmp_path_factory.mktemp("drawn"))
    run_plan(drawn.plan())
    return drawn


@pytest.fixture
def copy(drawn, tmp_path):
    return shutil.copytree(drawn.folder / "run", tmp_path / "run")


def cells_of(output):
    return {row["id"]: row for row in wiremill.Connectome(output).cells().to_pylist()}


def known(row):
    return {name: value for name, value in row.items() if value is not None}


def test_the_table_has_what_was_drawn_and_null_for_the_rest(drawn):
    cells = cells_of(drawn.folder / "run")
    assert list(cells) == [NEURON, AXON, UNKNOWN, MERGED, GLIA]
    assert known(cells[NEURON]) == {
        "id": NEURON,
        "size": (drawn.cells == NEURON).sum(),
        "somata": 1,
        "soma_x": 180,
        "soma_y": -30,
        "soma_z": 11,
        "cable_nm": pytest.approx(19_000, rel=0.05),
        "soma_cable_nm": pytest.approx(500, abs=500),
        "axon_cable_nm": pytest.approx(5800, rel=0.1),
        "dendrite_cable_nm": pytest.approx(10_600, rel=0.1),
        "spine_cable_nm": pytest.approx(2300, rel=0.1),
        "spines": 3,
        "synapses_in": 4,
        "synapses_out": 1,
        "excitatory_share_in": 2 / 3,
        "inhibitory_share_in": 1 / 3,
    }
    assert known(cells[UNKNOWN]).keys() == {
        *("id", "size", "somata", "cable_nm", "synapses_in", "synapses_out")
    }
    axon = cells[AXON]
    assert axon["axon_cable_nm"] == axon["cable_nm"] == pytest.approx(16_000, rel=0.03)
    assert (axon["spines"], axon["somata"], axon["synapses_in"]) == (0, 0, 0)
    assert (axon["inhibitory_share_out"], axon["inhibitory_share_in"]) == (1 / 3, None)
    assert (cells[MERGED]["somata"], cells[MERGED]["soma_x"]) == (2, None)


def test_a_segmentation_alone_gives_ids_and_sizes(drawn, tmp_path):
    run(tmp_path / "run", inputs={"segmentation": drawn.inputs["segmentation"]}, cells={})
    ids, sizes = np.unique(drawn.cells[drawn.cells > 0], return_counts=True)
    assert list(map(known, cells_of(tmp_path / "run").values())) == [
        {"id": own, "size": size} for own, size in zip(ids.tolist(), sizes, strict=True)
    ]
    assert not (tmp_path / "run/nodes.parquet").exists()
    with pytest.raises(WiremillError, match="a run with `synapses` makes it"):
        wiremill.Connectome(tmp_path / "run").strongest()


def test_without_classes_only_the_soma_has_a_type(drawn, copy):
    run_plan(drawn.plan(copy, without=["semantic"], redo=["cells"]))
    assert [name for name in known(cells_of(copy)[NEURON]) if "cable" in name] == ["cable_nm"]
    typed = [row for row in rows(copy / TABLES[1], "cell_id", "node_id", "class") if row[2]]
    assert typed[0] == (NEURON, 1, 1) and [row[0] for row in typed[1:]] == [MERGED] * 2


def test_no_cut_changes_the_result_or_redoes_a_skeleton(drawn, copy, monkeypatch):
    before, tables = contents(copy), [rows(copy / name) for name in TABLES]
    ran = run_plan(
        drawn.plan(copy, redo=["cells"], chunk_size=[97, 41, 12]), np.random.default_rng(1)
    )
    assert stages_of(ran) == ["cells"] and contents(copy) == before

    monkeypatch.setattr(cells_stage, "_UM3_A_PART", 10)
    monkeypatch.setattr(shuffle, "DIRECT", 2)
    ran = run_plan(drawn.plan(copy, redo=["cells"], chunk_size=[70, 50, 21]))
    assert "cells/deal" in ran and ran.count("cells/describe") == 8
    assert [rows(copy / name) for name in TABLES] == tables
    for output in (copy, drawn.folder / "run"):
        invoke("export", output, "--format=swc")
    assert contents(copy / "exports") == contents(drawn.folder / "run/exports")


def test_navis_opens_a_cell_with_its_soma_types_and_synapses(drawn, tmp_path):
    invoke("export", drawn.folder / "run", "--format=swc", "--to", tmp_path)
    command = [sys.executable, Path(__file__).with_name("in_navis.py"), tmp_path / str(NEURON)]
    cell = json.loads(subprocess.check_output(command, env=os.environ | {"TESTS_PANDAS": "1"}))
    assert (cell["id"], cell["units"]) == (str(NEURON), "1 nanometer")
    assert (cell["soma"], cell["roots"], cell["synapses"]) == (1, [1], [1, 4])
    assert cell["nodes"][0] == pytest.approx([7220, -1180, 575, 1], abs=60)
    length = cells_of(drawn.folder / "run")[NEURON]["cable_nm"]
    assert cell["cable"] == pytest.approx(length, rel=1e-4)
    x, _, _, types = np.transpose(cell["nodes"])
    assert set(types[x < 6500]) == {2} and set(types[x > 8000]) == {3}
    assert cell["attached"] == cell["nearest"] and cell["partners"] == [AXON] * 4 + [UNKNOWN]
    assert set(np.loadtxt(tmp_path / f"{GLIA}.swc")[:, 1]) == {7}


def test_synapses_on_spines_can_be_told(drawn):
    nodes, ends = (pyarrow.parquet.read_table(drawn.folder / "run" / name) for name in TABLES[1:])
    joined = ends.join(nodes.select(["cell_id", "node_id", "spine"]), ["cell_id", "node_id"])
    found = [row["x_nm"] for row in joined.sort_by("x_nm").to_pylist() if row["spine"]]
    assert len(joined) == 10 and found == [(x + OFFSET[2] + 0.5) * 40 for x in SPINES]


def test_a_garbled_skeleton_is_named(drawn, copy):
    shard = copy / "segmentation/skeletons/0.shard"
    data = shard.read_bytes()
    shard.write_bytes(data[:4104] + b"\xff" * 12 + data[4116:])  # the first node
    stage = next(
        stage for stage in drawn.plan(copy, redo=["cells"]).stages if stage.name == "cells"
    )
    with pytest.raises(DamagedFileError, match=r"skeletons/0.shard is damaged"):
        stage._skeletons(0, set(cells_of(copy)))


def test_an_export_without_cells_is_as_plain_as_before(drawn, copy):
    invoke("export", copy, "--format=swc")
    with pytest.raises(WiremillError, match="has no segment 7"):
        invoke("export", copy, "--format=swc", "--cells=7")
    run_plan(drawn.plan(copy, without=["cells"], redo=["synapses"], synapses={"autapses": True}))
    invoke("export", copy, "--format=swc")
    assert not np.loadtxt(copy / f"exports/swc/{NEURON}.swc")[:, 1].any()
    assert not list(copy.glob("exports/swc/*.csv"))
    with pytest.raises(WiremillError, match="a run with `cells` makes it"):
        cells_of(copy)


def test_a_damaged_part_is_named(copy):
    (copy / "cells.parquet/0.parquet").write_bytes(b"PAR1")
    with pytest.raises(WiremillError, match=r"0\.parquet is damaged"):
        cells_of(copy)


def test_a_table_of_synapses_tells_only_their_numbers(tmp_path):
    (tmp_path / "a.csv").write_text(f"pre_id,post_id\n{2**63 + 1},5\n{2**63 + 1},5\n5,9\n")
    assert list(map(known, cells_of(tmp_path / "a.csv").values())) == [
        {"id": 5, "synapses_in": 2, "synapses_out": 1},
        {"id": 9, "synapses_in": 1, "synapses_out": 0},
        {"id": 2**63 + 1, "synapses_in": 0, "synapses_out": 2},
    ]


def cortex(folder):
    """Inputs in which a voxel is a soma, and each one's true layer."""
    points, layers = simulate_somata(MOUSE, (400, 300), 0, np.random.default_rng(0))
    voxels, firsts = np.unique((points // (5000, 4000, 5000)).astype(int), True, axis=0)
    labels = np.zeros(np.ptp(voxels, axis=0)[::-1] + 1, np.uint32)
    labels[tuple((voxels - voxels.min(0)).T[::-1])] = np.arange(len(voxels)) + 1
    np.savetxt(folder / "somata.csv", voxels, "%d", ",", header="x,y,z", comments="")
    corner = tuple(voxels.min(0)[::-1].tolist())
    layer = make_layer(folder / "labels", labels, corner, (5000, 4000, 5000), labels.shape)
    names = np.array(["", "L1", "L2", "L3", "L4", "L5", "L6", "WM"])
    return {"segmentation": layer, "somata": str(folder / "somata.csv")}, names[layers[firsts]]


def test_layers_are_fitted_to_the_somata(tmp_path, monkeypatch):
    monkeypatch.setattr(cells_stage, "_UM3_A_PART", 1e9)
    monkeypatch.setattr(cells_stage, "_SEEN_BYTES", 1e-3)
    inputs, true = cortex(tmp_path)
    run_plan(plan := plan_of(tmp_path / "run", inputs=inputs, cells={}))
    found = wiremill.Connectome(tmp_path / "run").cells()["layer"]
    assert (np.array(found.to_pylist()) == true).mean() > 0.85 and not plan.notes_on_results()


def test_a_doubtful_fit_is_not_used(drawn, copy, monkeypatch):
    doubtful = Layers(PLANE, np.arange(5.0), ("a band is faint",))
    monkeypatch.setattr("wiremill.analysis.cortical_layers.fitting.find_layers", lambda _: doubtful)
    run_plan(plan := drawn.plan(copy, redo=["cells"], max_spine=500))
    assert (cells_of(copy)[NEURON]["layer"], cells_of(copy)[NEURON]["spines"]) == (None, 0)
    assert "as a band is faint; to use them anyway" in plan.notes_on_results()[0]


def test_given_layers_are_taken_and_checked(drawn, copy, tmp_path):
    def given(*borders):
        layers = Layers(PLANE, np.array(borders, float), ("a doubt",))
        write_result(Store(to_url(tmp_path / "layers")), "layers", layers.to_json())
        return {"layers": str(tmp_path / "layers")}

    depth = PLANE.depth(np.array([[7200.0, -1200, 550]]))[0]
    for first, layer in ((-150, "L4"), (-50, "L2/3")):
        run_plan(drawn.plan(copy, redo=["cells"], **given(*(depth + first + 100 * np.arange(5)))))
        assert [row["layer"] for row in cells_of(copy).values()] == [layer, *[None] * 4]
    with pytest.raises(WiremillError, match=r"cells: layers needs inputs\.somata"):
        drawn.plan(copy, without=["somata"], **given(1, 2, 3, 4, 5))
    with pytest.raises(WiremillError, match=r"cells: .* found no cortical layers"):
        drawn.plan(copy, **given())
    with pytest.raises(WiremillError, match=r"cells: .* has no layers\.json"):
        drawn.plan(copy, layers=str(tmp_path))
    with pytest.raises(WiremillError, match=r"cells needs inputs\.segmentation"):
        plan_of(tmp_path / "other", cells={})
