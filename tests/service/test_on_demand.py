"""The embedded service, started by the run that needs it."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import psutil

from tests.helpers import WIREMILL, cli, contents, done_marks, rows, wait_for
from wiremill.service.home import Home

CHECKOUT = Path(__file__).parents[2]


def test_a_killed_run_leaves_no_process_and_goes_on_where_it_was(job):
    job.hang()
    with subprocess.Popen([*WIREMILL, "run", job.spec(), "--workers=1"]) as first:
        try:
            wait_for(lambda: job.is_done(2), "the first tasks")
        finally:
            family = psutil.Process(first.pid).children(recursive=True)
            first.kill()
    assert not psutil.wait_procs(family, 20)[1]
    assert ": stopped" in cli("status", job.output).stdout

    job.mend()
    before = done_marks(job.output)
    cli("run", job.spec())
    assert contents(job.output) == job.expected
    assert before.items() < done_marks(job.output).items()
    assert Home.default().service() is None


def test_a_wheel_in_a_new_venv_runs_the_demo(tmp_path):
    """The venv borrows the dependencies of this one, but not its wiremill."""
    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(
        CHECKOUT / "wiremill", source / "wiremill", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md"):
        shutil.copy(CHECKOUT / name, source)
    build = [
        sys.executable,
        "-m",
        "build",
        "--wheel",
        "--no-isolation",
        "--outdir",
        tmp_path,
        source,
    ]
    subprocess.run(build, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(wheel).namelist()} == {
        "wiremill"
    }
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    pip = [sys.executable, "-m", "pip", "--python", venv / "bin/python", "install", "--no-index"]
    subprocess.run([*pip, "--no-deps", wheel], check=True, capture_output=True)
    (site,) = venv.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))

    environment = os.environ | {"WIREMILL_HOME": str(tmp_path / "home")}
    demo = subprocess.run(
        [venv / "bin/wiremill", "demo"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert demo.returncode == 0, demo.stderr
    assert "VOI" in demo.stdout
    assert str(site / "wiremill/dags") in (tmp_path / "home/airflow/service.log").read_text()
    scores = json.loads((tmp_path / "wiremill-demo/run/scores.json").read_text())
    assert scores["adapted_rand_error"] < 0.1
    assert len(rows(tmp_path / "wiremill-demo/run/synapses.parquet")) > 10
