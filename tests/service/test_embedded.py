"""The embedded service, kept up by `wiremill up`."""

import json
import os
import re
import signal
import subprocess
from itertools import chain
from pathlib import Path
from urllib.parse import unquote

import h5py
import httpx
import numpy as np
import psutil
import pytest
from cloudvolume import CloudVolume
from playwright.sync_api import expect

from tests.helpers import (
    WIREMILL,
    browser_page,
    cli,
    contents,
    dates,
    invoke,
    make_layer,
    rows,
    wait_for,
    write_spec,
)
from tests.service import from_slack
from tests.service.job import started_run
from tests.slack.fake_slack import FakeSlack
from wiremill.nets.models import Model
from wiremill.service.client import Client, RunId
from wiremill.service.home import USER, Home
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.upload import protocol
from wiremill.volumes.store import Store, to_url


@pytest.fixture(scope="module")
def uploads(tmp_path_factory):
    """The environment of both ends of an upload."""
    spec = tmp_path_factory.mktemp("uploads") / "s.json"
    return os.environ | {protocol.SPEC: str(spec), protocol.TOKEN: "a-token-for-the-tests"}


@pytest.fixture(scope="module")
def service(uploads):
    with subprocess.Popen([*WIREMILL, "up"], stdout=subprocess.PIPE, text=True, env=uploads) as up:
        try:
            url = re.fullmatch(r"Airflow is at (\S+)\n", up.stdout.readline())[1]
            yield Client(url, USER, Home.default().password())
        finally:
            family = psutil.Process(up.pid).children(recursive=True)
            up.send_signal(signal.SIGINT)
        assert Home.default().password() not in up.stdout.read()
    assert up.returncode == 0
    assert not psutil.wait_procs(family, 20)[1]


def ended(service, run):
    states = {"success", "failed"}
    return wait_for(lambda: {service.state(run)} & states, "the run's end", pause=1).pop()


def every_task(service, run):
    tasks, path = [], f"{run.path}/taskInstances?order_by=id&offset="
    while page := service.request("GET", f"{path}{len(tasks)}")["task_instances"]:
        tasks += page
    return {task["task_id"]: task["state"] for task in tasks}


def test_both_engines_give_the_same_files_and_a_second_run_does_nothing(
    service, whole_spec, tmp_path
):
    keys, expected = whole_spec
    spec = write_spec(tmp_path / "spec.json", output="run", **keys)
    run = started_run(cli("run", spec).stdout)
    assert contents(tmp_path / "run") == expected

    def state(task):
        return service.request("GET", f"{run.path}/taskInstances/{task}")["state"]

    nodes = ["setup", "level_1/0", "level_2", "teardown"]
    assert [state(f"watershed.{node}") for node in nodes] == [
        "success",
        "success",
        "skipped",
        "success",
    ]
    everything = every_task(service, run)
    used = {*json.loads((tmp_path / "run/run.json").read_text())["plan"]}
    assert {task.partition(".")[0] for task in everything if "." in task} > used
    ran = {task for task, own in everything.items() if own != "skipped" and "." in task}
    assert {task.partition(".")[0] for task in ran} == used
    results = [path for path in (tmp_path / "run").rglob("*") if path.is_file()]
    times = {path: path.stat().st_mtime_ns for path in results if path.name != "run.json"}
    cli("run", spec)
    assert times == {path: path.stat().st_mtime_ns for path in times}


def test_flood_filling_on_real_tissue_and_on_to_synapses_and_meshes(service, data, tmp_path):
    with h5py.File(data / "kasthuri/dev.h5") as file:
        crop = {
            key: file[name][10:42, :128, :128]
            for key, name in (("image", "raw"), ("truth", "labels"))
        }
    inputs = {key: make_layer(tmp_path / key, voxels) for key, voxels in crop.items()}
    segment = {
        "method": "ffn",
        "ffn": {"orders": ["forward"]},
        "resegmentation": {"radius": [10, 10, 3], "endpoints": 1},
    }
    keys = {"inputs": inputs, "segment": segment, "report": False}
    cli("run", spec := write_spec(tmp_path / "spec.json", output="run", **keys))
    invoke("run", spec, "--engine=local", "--set=synapses={}", "--set=meshes={}")
    scores = json.loads((tmp_path / "run/scores.json").read_text())
    assert scores["voi_merge"] < 0.4
    assert scores["voi_split"] < 1.2
    cells = {cell for (cell,) in rows(tmp_path / "run/segments.parquet", "id")}
    assert set() < {*chain(*rows(tmp_path / "run/synapses.parquet", "pre_id", "post_id"))} < cells
    meshes = CloudVolume(to_url(tmp_path / "run/segmentation"), progress=False).mesh.get(cells)
    assert {cell for cell, mesh in meshes.items() if len(mesh.faces)} == cells


def test_it_listens_on_loopback_only_and_wants_a_login(service):
    home = Home.default()
    family = psutil.Process(home.service()["process"][1]).children(recursive=True)
    pids = {process.pid for process in family}
    listening = {
        c.laddr.ip for c in psutil.net_connections() if c.status == "LISTEN" and c.pid in pids
    }
    assert listening == {"127.0.0.1"}
    for path in ("/api/v2/dags", "/api/v2/dags/reconstruct/dagRuns", "/api/v2/plugins"):
        assert httpx.get(service.url + path).status_code == 401
    assert httpx.get(f"{service.url}/wiremill/reconstruct/any/report.html").status_code == 401
    assert httpx.get(f"{service.url}{protocol.PREFIX}/", timeout=60).status_code == 401
    assert not any("https://" in httpx.get(service.url + path).text for path in ("/docs", "/redoc"))
    assert not any(path.stat().st_mode & 0o077 for path in (home.path, home.passwords))


def test_a_run_from_the_form_and_its_report_and_viewer(service, job, tmp_path):
    wrong = {"threshold": 0, "chunk_size": [1, 1, 1]}
    with browser_page() as page:
        page.goto(f"{service.url}/dags/reconstruct")
        page.fill("input[name=username]", USER)
        page.fill("input[name=password]", Home.default().password())
        page.click("button[type=submit]")
        page.get_by_role("button", name="Trigger").first.click()
        page.fill(
            "[name=element_spec]",
            str(job.spec(segment=job.keys["segment"] | wrong, report=True)),
        )
        page.fill("[name=element_output]", str(tmp_path / "from the form"))
        page.get_by_role("button", name="segment", exact=True).click()
        # At once: on a busy machine, Airflow's field can lose the point of a number being typed.
        page.fill("[name='element_segment.threshold']", "0.6")
        page.fill("[name='element_segment.chunk_size']", "[32, 32, 8]")
        page.screenshot(path=tmp_path / "form.png")
        page.get_by_role("dialog").get_by_role("button", name="Trigger").click()
        page.wait_for_url("**/runs/manual*")
        url = page.url
        page.goto("about:blank")  # a page that refreshes itself would take a core from the run
        ended(service, RunId("reconstruct", unquote(url.rpartition("/")[2])))
        page.goto(url)
        badge = page.get_by_test_id("header-card").get_by_test_id("state-badge")
        expect(badge).to_have_text("Success", timeout=60_000)
        page.screenshot(path=tmp_path / "run.png")
        page.goto(f"{url}/tasks/close/details")
        report, viewer = (
            page.get_by_role("link", name=name, exact=True).get_attribute("href")
            for name in ("Report", "Viewer")
        )
        page.goto(report)
        expect(page.locator("h1")).to_have_text("from the form")
        with page.expect_response(re.compile("/files/segmentation/12_12_30/")) as chunk:
            page.goto(viewer)
        assert chunk.value.status == 200
        withheld = page.request.get(viewer.removesuffix("view") + "files/run.json")
        assert withheld.status == 404
    found = contents(tmp_path / "from the form")
    assert {name for name, _ in found.items() ^ job.expected.items()} == {
        "segmentation/info",
        "segmentation/segment_properties/info",
    }


def test_runs_from_airflows_own_command_line(service, whole_spec, tmp_path):
    keys, expected = whole_spec
    conf = {"output": str(tmp_path / "run"), "inputs": {"image": str(keys["inputs"]["image"])}}
    conf |= {"bbox": keys["bbox"], "report": False}
    airflow = [WIREMILL[0], "-m", "airflow", "dags", "trigger", "inference", "--run-id=good"]
    environment = os.environ | {"AIRFLOW_HOME": str(Home.default().path)}
    subprocess.run([*airflow, "--conf", json.dumps(conf)], env=environment, check=True)
    typo = json.dumps(conf | {"segment.treshold": 0.5})
    cli("airflow", "dags", "trigger", "segmentation", "--run-id=bad", "--conf", typo)

    assert ended(service, RunId("inference", "good")) == "success"
    assert contents(tmp_path / "run").items() < expected.items()
    written = dates(tmp_path / "run")
    other = conf | {"affinities.orientations": 2}
    assert ended(service, refused := service.trigger("inference", other)) == "failed"
    assert "affinities.orientations is 2, and was 1" in service.error(refused)
    assert dates(tmp_path / "run") == written
    again = service.trigger("inference", other | {"redo": ["affinities"]})
    assert ended(service, again) == "success"
    assert not dates(tmp_path / "run").items() & written.items()

    assert ended(service, RunId("segmentation", "bad")) == "failed"
    assert "did you mean segment.threshold?" in service.error(RunId("segmentation", "bad"))


def test_a_failed_task_prints_its_error_and_its_log(service, job):
    job.fail()
    error = cli("run", job.spec(), status=1).stderr
    assert re.search(
        r"watershed/leaves task \d at .* failed: .*48-64_16-32_12-16 is damaged", error
    )
    with open(re.search(r"^Log: (.*)$", error, re.MULTILINE)[1]) as log:
        assert "Traceback" in log.read()
    assert os.listdir(re.search(r"^Airflow's logs: (.*)$", error, re.MULTILINE)[1])
    assert "is damaged" in cli("status", job.output).stdout


def test_detach_and_cancel(service, job):
    job.hang()
    run = started_run(cli("run", job.spec(), "--detach").stdout)
    wait_for(lambda: job.is_done(2), "the first tasks")
    for engine in ("airflow", "local"):
        refusal = cli("run", job.spec(), f"--engine={engine}", status=1).stderr
        assert f"is in use by the run segmentation/{run.run}" in refusal
    cli("cancel", job.output)
    assert service.state(run) == "failed"
    assert "cancelled with `wiremill cancel`" in cli("status", job.output).stdout


def test_a_run_is_started_followed_and_cancelled_from_slack(service, job, tmp_path):
    with FakeSlack() as slack:
        from_slack.start_follow_and_cancel(service, slack, job, tmp_path / "slack.json")


def test_training_is_a_dag_on_the_gpu_queue(service, sample, tmp_path):
    volumes = [{"image": sample / "image", "labels": sample / "labels"}]
    keys = {"volumes": volumes, "architecture": {"widths": [4]}, "patch": [16, 16, 2]}
    spec = write_spec(tmp_path / "train.json", output="model", **keys)
    run = service.trigger("train", {"spec": str(spec), "set": ["steps=2"]})
    assert ended(service, run) == "success"
    assert Model.open(to_url(tmp_path / "model"), "affinities").card.steps == 2
    assert service.request("GET", f"{run.path}/taskInstances/train")["queue"] == "gpu"


def test_adapting_is_a_dag_on_the_gpu_queue(service, tissue, tmp_path):
    conf = {"output": str(tmp_path / "model"), "minutes": 0.01}
    for name in ("image", "labels"):
        conf[name] = make_layer(tmp_path / name, getattr(tissue, name)[8:12, :48, :48])
    run = service.trigger("adapt", conf)
    assert ended(service, run) == "success"
    assert Model.open(to_url(tmp_path / "model"), "affinities").card.segment
    assert service.request("GET", f"{run.path}/taskInstances/adapt")["queue"] == "gpu"


def test_an_arriving_section_is_stitched_and_its_fault_waits_for_approval(
    service, uploads, tissue, tmp_path
):
    def upload(z, pixels, status):
        tiles = cut_tiles(pixels, z, 2, 0.3, 0, np.random.default_rng(0))
        store_tiles(tiles, Store(to_url(tmp_path / str(z))))
        flags = "--once", "--settle=0"
        return cli("upload", tmp_path / str(z), *flags, status=status, env=uploads).stdout

    inputs = {"tiles": "tiles", "resolution": [4, 4, 40]}
    keys = {"inputs": inputs, "stitch": {"on_failure": "ask", "render": False}, "report": False}
    watch = service.trigger(
        "arrivals", {"spec": str(write_spec(uploads[protocol.SPEC], output="run", **keys))}
    )

    def state(task):
        return service.request("GET", f"{watch.path}/taskInstances/{task}")["state"]

    wait_for(lambda: state("wait") == "up_for_reschedule", "a first look at the empty folder")
    assert "section 3: FAILED its check" in upload(3, np.full((80, 80), 90), status=1)
    path = "/api/v2/dags/reconstruct/dagRuns/~/hitlDetails"
    (asked,) = wait_for(
        lambda: service.request("GET", path)["hitl_details"], "the question", pause=1
    )
    assert asked["body"].startswith(r"- section 3\: it is blank")
    assert "section 4: passed its check" in upload(4, tissue.image[4], status=0)
    assert service.request("GET", "/api/v2/dags/arrivals/dagRuns")["total_entries"] == 1
    run = RunId("reconstruct", asked["task_instance"]["dag_run_id"])
    output = Path(uploads[protocol.SPEC]).with_name("run")
    with FakeSlack() as slack:
        from_slack.approve_section_3(service, slack, output, tmp_path / "slack.json")
    assert (ended(service, run), ended(service, watch), state("again")) == ("success",) * 3
    service.request("PATCH", "/api/v2/dags/arrivals", {"is_paused": True})
