import json
import re
import subprocess
import sys

import h5py
import jsonschema
import numpy as np
import pytest
import typer
import yaml

from tests.helpers import cli, invoke, make_layer, plan_of, smooth_affinities, write_spec
from wiremill.cli.app import app
from wiremill.cli.demo import SPEC
from wiremill.errors import WiremillError
from wiremill.nets.models import Model
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid, Octree
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a [red] folder é")
    image = np.zeros((4, 30, 30), np.uint8)
    make_layer(folder / "image", image)
    make_layer(folder / "fine", image, resolution=(40.0, 4.0, 4.0))
    make_layer(folder / "microns", image, resolution=(0.03, 0.012, 0.012))
    make_layer(folder / "two", np.stack([image] * 2))
    make_layer(folder / "wide", np.full((3, 4, 30, 30), 255, np.float32))
    make_layer(folder / "affinities", smooth_affinities(np.random.default_rng(0), (4, 30, 30)))
    (folder / "clefts.model").write_bytes(
        Store("file://").get(Model.open("starter", "clefts").file.url[8:])
    )
    (folder / "points.csv").write_text("x,y,z\n1,2,3\n4,five,6\n")
    return folder


NET, SEGMENT = "inputs: {image: image}\n", "inputs: {affinities: affinities}\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            SEGMENT + "segment: {treshold: 0.3}",
            "segment.treshold (did you mean segment.threshold?)",
        ),
        (SEGMENT + "segment: {}\nlow: 0.1", "unknown key low (did you mean segment.low?)"),
        (SEGMENT + "segment: {}\nsegment: {}", "line 4: segment is given twice"),
        (
            SEGMENT + "segment: {threshold: 35}",
            "threshold should be less than or equal to 1, not 35",
        ),
        (SEGMENT + "segment: {chunk_size: [64, 64]}", "chunk_size: must be three numbers"),
        (SEGMENT + "segment:", "segment is empty"),
        (SEGMENT + "segment: [", "line 3"),
        (SEGMENT, "nothing to run"),
        (NET + "segment: {}", "segment needs inputs.affinities"),
        ("inputs: {image: imag}\naffinities: {}", "inputs.image: there is no Precomputed layer"),
        (NET + "affinities: {}\nbbox: [0, 0, 0, 31, 30, 4]", "outside the layer's bounds"),
        ("inputs: {image: two}\naffinities: {}", "has 2 channels, but must have 1"),
        ("inputs: {affinities: two}\nsegment: {}", "has 2 channels, but must have 3"),
        ("inputs: {affinities: wide}\nsegment: {}", "between 0 and 1"),
        (NET + "affinities: {model: clefts.model}", "for clefts, not for affinities"),
        ("inputs: {image: 'gcs://a/b'}\naffinities: {}", "gcs:// is none of"),
        (NET + "affinities: {overlap: [200, 0, 0]}", "at most half of the patch"),
        (NET + "meshes: {}", "meshes needs inputs.segmentation"),
        (NET + "components: {}", "components needs inputs.probability"),
        ("edit: {run: image, file: points.csv}", "is not a run's output"),
        (NET + "affinities: {model: stater}", "no model file"),
        ("inputs: {image: microns}\naffinities: {}", "for voxels of 8 x 8 x 8 nm"),
        ("inputs: {affinities: affinities, somata: points.csv}\nsegment: {}", "points.csv, line 3"),
        (
            "inputs: {affinities: affinities, semantic: fine}\nsegment: {}",
            "not all of the run's box",
        ),
    ],
)
def test_check_stops_with_one_message(folder, text, cause):
    (folder / "spec.yaml").write_text(f"output: run\n{text}")
    with pytest.raises(WiremillError, match=re.escape(cause)) as refusal:
        invoke("check", folder / "spec.yaml")
    assert "\n" not in str(refusal.value)
    assert not (folder / "run").exists()


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        (lambda affinities: affinities, None),
        (lambda affinities: affinities[::-1], "in the order z, y, x"),
        (lambda affinities: ~affinities, "inverted"),
        (lambda affinities: affinities // 128, "reaches only"),
    ],
)
def test_check_doubts_affinities_that_look_wrong(change, warning, data, tmp_path):
    with h5py.File(data / "kasthuri/dev_affinities.h5") as file:
        make_layer(tmp_path / "a", change(file["affinities"][:, 40:52, :160, :160]))
    spec = write_spec(tmp_path / "s.json", output="run", inputs={"affinities": "a"}, segment={})
    notes = re.findall("Note: .*", invoke("check", spec))
    assert [warning in note for note in notes] == [True] * bool(warning)


def test_import_run_status_and_evaluate(folder, tmp_path):
    np.save(tmp_path / "truth.npy", np.indices((4, 30, 30))[2] // 10)
    cli(
        "import",
        tmp_path / "truth.npy",
        tmp_path / "truth",
        "--resolution=12,12,30",
        "--kind=labels",
    )
    inputs = {"affinities": "affinities", "truth": tmp_path / "truth"}
    spec = write_spec(folder / "spec.json", output="[bold]run", inputs=inputs, segment={})
    sets = "--set", "segment.chunk_size=[8, 8, 4]", "--set", "segment.dust_size=0"
    assert re.search(r"segment +74 +74 ", cli("check", spec, *sets).stdout)
    assert str(folder / "[bold]run") in cli("run", spec, "--engine=local", *sets).stdout

    output = folder / "[bold]run"
    assert "74 / 74" in cli("status", output).stdout
    scores = json.loads(
        cli("evaluate", output / "segmentation", "--truth", tmp_path / "truth", "--json").stdout
    )
    assert scores.pop("worst_merges")[0]["link"].startswith("http://127.0.0.1:8766/view?at=")
    del scores["worst_splits"]
    assert scores.items() <= json.loads((output / "scores.json").read_text()).items()
    assert {"adapted_rand_error", "voi_split", "voi_merge"} <= set(scores)
    assert "not a run's output" in cli("status", folder, status=1).stderr
    assert "no run is writing" in cli("cancel", output, status=1).stderr


def test_check_plans_ten_million_chunks(tmp_path):
    grid = Grid(Box.at((0, 0, 0), (20_480, 131_072, 131_072)), (512, 256, 256))
    Layer.new(Store(to_url(tmp_path / "a")), grid, (40.0, 8.0, 8.0), "uint8", 3).create({})
    inputs, segment = {"affinities": "a"}, {"chunk_size": [256, 256, 512]}
    plan = cli(
        "check", write_spec(tmp_path / "s.json", output="run", inputs=inputs, segment=segment)
    )
    assert "A run will fail on inputs.affinities" in plan.stdout
    tree = Octree.staggered(grid, 12)
    levels = sum(len(tree.level(n)) for n in range(tree.height + 1))
    stages = plan_of(tmp_path / "run", inputs={"affinities": str(tmp_path / "a")}, segment=segment)
    watershed, agglomeration = (sum(w.count for w in stage.waves()) for stage in stages.stages)
    assert watershed == levels + len(grid) and f"{watershed + agglomeration:,}" in plan.stdout


def test_the_help_gives_each_command_one_whole_line_under_a_heading(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    sections = cli("--help").stdout.partition("Reconstruct:")[2]
    rows = [line for line in sections.splitlines() if line.startswith(" ")]
    assert sorted(row.split()[0] for row in rows) == sorted(typer.main.get_command(app).commands)
    assert all(row.endswith(".") and not row.endswith("...") for row in rows)


def test_the_schema_accepts_the_demo_and_refuses_a_typo():
    validator = jsonschema.Draft202012Validator(json.loads(cli("schema").stdout))
    assert validator.is_valid(yaml.safe_load(SPEC))
    assert not validator.is_valid(yaml.safe_load(SPEC) | {"segmnet": {}})


@pytest.mark.parametrize(
    ("module", "unwanted"),
    [
        ("wiremill.cli.app", "numpy pydantic airflow rich"),
        ("wiremill.cli.runs", "torch numba airflow cloudvolume scipy matplotlib"),
        ("wiremill.segmentation.in_memory", "torch airflow cloudvolume"),
        (
            "wiremill.dags.definitions.reconstruct",
            "torch numba cloudvolume google.cloud.compute_v1",
        ),
    ],
)
def test_heavy_libraries_load_only_when_used(module, unwanted, tmp_path, monkeypatch):
    monkeypatch.setenv("AIRFLOW_HOME", str(tmp_path))
    code = f"import sys, {module}; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not set(unwanted.split()) & set(loaded.stdout.split())
