"""The viewer's site, which `view`, `proofread` and Airflow all carry, serves results alone."""

import json
import shutil

import pytest

from tests.formats.projects import unpack
from tests.helpers import plan_of, run
from tests.review.viewer.client import viewer_client
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import Lease, identify
from wiremill.review.overview import Overview
from wiremill.review.viewer import result_files
from wiremill.volumes.store import to_url

PRIVATE = (
    "notes.txt",
    "other/info",
    "proofreading/journal.jsonl",
    "report.html.bak",
    "segmentation/notes.txt",
    "segmentation/backup/info",
    "segmentation/12_12_30/notes.txt",
    "segmentation/mesh/notes.txt",
    "segments.parquet/animals-2.parquet",
    "segments.parquet/old/0.parquet",
)


@pytest.fixture(autouse=True)
def _no_delay(monkeypatch):
    monkeypatch.setattr(result_files, "_TRUSTED_SECONDS", 1e-9)


def site_of(output):
    return viewer_client(Overview(RunFolder.at(to_url(output))))


def files(output):
    return {path.relative_to(output).as_posix() for path in output.rglob("*") if path.is_file()}


def served(output):
    get = site_of(output)
    return {name for name in files(output) if get(f"files/{name}").status_code == 200}


def test_results_are_served_and_no_other_file_is(output):
    results = {name for name in files(output) if not name.startswith((".wiremill", "run.json"))}
    for name in PRIVATE:
        (output / name).parent.mkdir(exist_ok=True)
        (output / name).write_text("private")
    assert served(output) == results


def test_no_path_leads_out_of_a_result_or_out_of_neuroglancer(output):
    get = site_of(output)
    paths = ["files/segmentation/%2e%2e/run.json", "files/segmentation/mesh/..%2finfo"]
    paths += ["files/segmentation//info", "files/segmentation/info%00", f"files/{output}/run.json"]
    paths += ["v/wiremill/..%2f..%2f__init__.py", f"v/wiremill/{output}/run.json"]
    assert {get(path).status_code for path in paths} == {404}


def test_a_range_gets_those_of_its_bytes_that_the_file_has(output):
    get, name = site_of(output), "segmentation/mesh/0.shard"
    size = len(whole := (output / name).read_bytes())
    for first, last in ((3, 9), (size - 4, size + 9)):
        reply = get(f"files/{name}", Range=f"bytes={first}-{last}")
        assert (reply.status_code, reply.content) == (206, whole[first : last + 1])
        assert reply.headers["Content-Range"] == f"bytes {first}-{min(last, size - 1)}/*"
    for span in ("9-3", f"{size}-{size + 9}", f"0-{2**40}"):
        assert get(f"files/{name}", Range=f"bytes={span}").status_code == 416


def test_browsers_are_told_to_guess_no_type_and_to_show_no_old_copy(output):
    get = site_of(output)
    for path in ("view", "report.html", "files/segmentation/mesh/0.shard", "files/run.json"):
        headers = get(path).headers
        assert headers["X-Content-Type-Options"] == "nosniff"
        assert headers["Cache-Control"] == "no-cache"


def test_every_layer_and_table_of_an_earlier_release_is_served(tmp_path):
    folders = [RunFolder.at(to_url(file.parent)) for file in unpack(tmp_path).rglob("run.json")]
    checked = set()
    for folder in (folder for folder in folders if folder.layer_names()):
        stages = folder.require()["stages"].values()
        current = {name for stage in stages for name in stage["outputs"] if folder.has(name)}
        made = {name for name in files(folder.store.path) if name.partition("/")[0] in current}
        assert served(folder.store.path) == {name for name in made if "montages/" not in name}
        checked |= current
    assert {"synapse_annotations", "merges.parquet", "segmentation/skeletons"} <= checked


@pytest.mark.parametrize(
    "name", ["report.html", "segments.parquet/0.parquet", "segmentation/12_12_30", "segmentation"]
)
@pytest.mark.parametrize("target", ["run/private", "beyond"])
def test_nothing_behind_a_link_is_served(output, name, target):
    before = served(output)
    shutil.move(output / name, output.parent / target)
    (output / name).symlink_to(output.parent / target)
    get = site_of(output)
    refused = {file for file in before if get(f"files/{file}").status_code == 404}
    assert refused == {file for file in before if f"{file}/".startswith(f"{name}/")} != set()
    assert get("report.html").status_code == (404 if name == "report.html" else 200)
    assert get("voxels/segmentation/raw/0-32_0-32_0-8").status_code == 404


def test_a_run_may_itself_lie_behind_a_link(output):
    (link := output.with_name("latest")).symlink_to(output)
    assert served(link) == served(output)


def test_outdated_results_are_not_served_though_the_viewer_was_up_before(output, keys):
    get = site_of(output)
    outdated = ("segmentation/info", "segmentation/mesh/0.shard", "segments.parquet/0.parquet")
    assert {get(f"files/{name}").status_code for name in outdated} == {200}
    others = {"image": keys["inputs"]["image"], "segmentation": keys["inputs"]["truth"]}
    run(output, inputs=others, synapses={})
    assert files(output).issuperset(outdated)
    assert {get(f"files/{name}").status_code for name in outdated} == {404}
    assert get("voxels/segmentation/info").status_code == 404


def test_a_layers_info_names_only_what_is_served(output, keys):
    plan = plan_of(output, **keys, skeletons={}, pyramids={})
    plan.open(lease := Lease(plan.folder.leases, "test", identify()))  # no task has run
    lease.release()
    stored = json.loads((output / "segmentation/info").read_text())
    assert "skeletons" in stored and len(stored["scales"]) == 2
    shown = site_of(output)("files/segmentation/info").json()
    assert "mesh" in shown and "skeletons" not in shown
    assert shown["scales"] == stored["scales"][:1]


def test_an_input_is_shown_within_the_runs_box_alone(keys, tmp_path):
    run(tmp_path / "run", **keys | {"report": False}, bbox=[0, 0, 0, 64, 32, 8])
    get = site_of(tmp_path / "run")
    assert get("voxels/image/raw/0-32_0-32_0-8").status_code == 200
    assert get("voxels/image/raw/64-96_0-32_0-8").status_code == 404
    assert get("voxels/image/provenance").status_code == 404
