"""The embedded service, started by the run that needs it."""

import json
import os
import re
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


def installed(source, folder):
    """The files of wiremill in a new venv, which borrows this one's dependencies."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    (site,) = folder.glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    pip = [sys.executable, "-m", "pip", "--python", folder / "bin/python", "install", "--no-index"]
    flags = ["--no-deps", "--no-build-isolation", "--no-compile", "--ignore-installed"]
    subprocess.run([*pip, *flags, source], check=True, capture_output=True)
    files = (path for path in (site / "wiremill").rglob("*") if path.is_file())
    return site, {path.relative_to(site): path.read_bytes() for path in files}


def test_a_wheel_and_a_git_url_install_the_same_and_it_runs_the_demo(tmp_path):
    source, venv = tmp_path / "source", tmp_path / "venv"
    shutil.copytree(
        CHECKOUT / "wiremill", source / "wiremill", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("setup.cfg", "pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(CHECKOUT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"]
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=All"]):
        subprocess.run([*git, *command], check=True, capture_output=True)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path]
    subprocess.run([*build, source], check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    tops = {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(wheel).namelist()}
    assert tops == {"wiremill"}
    site, files = installed(wheel, venv)
    assert installed(f"git+{source.as_uri()}", tmp_path / "from git")[1] == files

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
    assert scores["adapted_rand_error"] < 0.15
    assert len(rows(tmp_path / "wiremill-demo/run/synapses.parquet")) > 24


def test_the_dags_load_from_the_folder_of_another_airflow(tmp_path):
    """By the file that the manual gives."""
    (tmp_path / "dags").mkdir()
    code = re.search(r"```python\n(.*?)```", (CHECKOUT / "docs/airflow.md").read_text(), re.DOTALL)
    (tmp_path / "dags/wiremill_dags.py").write_text(code[1])
    load = "from airflow.dag_processing.dagbag import DagBag; bag = DagBag(); "
    load += "print('loaded', bag.import_errors, *sorted(bag.dag_ids))"
    environment = os.environ | {
        "AIRFLOW_HOME": str(tmp_path),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "False",
    }
    done = subprocess.run(
        [sys.executable, "-c", load], env=environment, capture_output=True, text=True
    )
    dags = "adapt arrivals inference reconstruct segmentation train watchdog"
    assert f"loaded {{}} {dags}" in done.stdout, done.stderr
