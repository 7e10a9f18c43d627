"""Files as version 1 of each format has them. `version_1.zip` must never be made again."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import yaml

import wiremill
from tests.helpers import invoke, read, rows, run
from wiremill.cli.runs import read_specs
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import dotted
from wiremill.nets.inference import margins
from wiremill.review.overview import Overview
from wiremill.review.report.report import report_page
from wiremill.volumes.store import to_url


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("version 1")
    zipfile.ZipFile(Path(__file__).with_name("version_1.zip")).extractall(folder)
    return folder


def test_the_run_opens_whole(folder):
    overview = Overview(RunFolder.at(to_url(folder / "run")))
    layers = {name: layer.read(layer.bounds) for name, layer in overview.layers.items()}
    assert {"aligned", "defects", "affinities", "clefts", "segmentation"} < layers.keys()
    sizes = dict(rows(folder / "run/segments.parquet", "id", "size"))
    assert sizes == {cell: (layers["segmentation"] == cell).sum() for cell in sizes}
    assert json.loads(invoke("status", folder / "run", "--json"))["state"] == "done"
    assert wiremill.Connectome(folder / "run").strongest() == [
        (434, 4589, 1, 764),
        (405, 3246, 1, 650),
    ]
    assert b"Alignment" in report_page(overview)
    (folder / "points.csv").write_text("x,y,z,tile\n20,30,2,s2_r0_c0.tif")
    assert (
        invoke("transform", folder / "run", folder / "points.csv").split()[1] == "22.429,29.821,2"
    )
    for form in ("swc", "ply", "cave", "render", "pychunkedgraph"):
        assert "Wrote" in invoke("export", folder / "run", "--format", form)
    first, second = sorted(sizes)[:2]
    (folder / "edits.csv").write_text(f"action,a,b\nmerge,{first},{second}")
    run(folder / "edited", edit={"run": str(folder / "run"), "file": str(folder / "edits.csv")})
    assert len(rows(folder / "edited/segments.parquet")) == len(sizes) - 1


def test_the_specs_keep_their_meaning(folder):
    """`full.json` spells out every key of the release. Each that still exists keeps its value."""
    gone = {"segment.hybrid.above", "segment.resegmentation.apart"}
    for name, retired in {"spec.yaml": set(), "full.json": gone}.items():
        written = dotted(yaml.safe_load((folder / name).read_text()))
        (spec,) = read_specs(folder / name, None)
        today = dotted(spec.model_dump(mode="json"))
        assert written.keys() - today.keys() == retired
        for key in written.keys() - retired:
            is_path = str(today[key]).startswith("file://")
            assert today[key] == (to_url(folder / written[key]) if is_path else written[key]), key
    assert "There is nothing to do" in invoke("check", folder / "spec.yaml")


def test_the_model_runs_and_can_be_fine_tuned(folder, monkeypatch):
    """The mean is that of its release, which did not yet blank the margin."""
    monkeypatch.setattr(margins, "_empty", lambda image, box: np.zeros(box.shape, bool))
    inputs, model = {"image": str(folder / "run/aligned")}, str(folder / "model.safetensors")
    settings = {"model": model, "precision": "float32"}
    run(folder / "again", inputs=inputs, affinities=settings)
    assert read(folder / "again/affinities").mean() == pytest.approx(127.46, abs=0.1)
    run_from = invoke(
        "train",
        folder / "train.yaml",
        "--set=output=tuned",
        "--set=architecture=null",
        "--set=start_from=model.safetensors",
    )
    assert "Wrote" in run_from
