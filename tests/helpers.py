import hashlib
import json
import os
import pickle
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow.parquet
import pytest
from scipy import ndimage

from wiremill.engine.lease import Lease, identify
from wiremill.engine.settings import validate
from wiremill.engine.workers.pool import Job
from wiremill.pipeline.planning import make_plan
from wiremill.pipeline.spec import STEPS, Spec
from wiremill.synapses.connectome_stage import ConnectomeStage
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

WIREMILL = [sys.executable, "-m", "wiremill"]
RECORDS = (".wiremill", "run.json", "report.html")  # they hold times


def missing(reason):
    """Skip for want of a service or a data set; in CI, that is a failure."""
    (pytest.fail if os.environ.get("TESTS_MAY_NOT_SKIP") else pytest.skip)(reason)


def make_layer(path, array, offset=(0, 0, 0), resolution=(30.0, 12.0, 12.0), chunk=(8, 32, 32)):
    """Store any array, also one that `import` would refuse. Triples are z, y, x."""
    grid = Grid(Box.at(offset, array.shape[-3:]), chunk)
    channels = len(array) if array.ndim == 4 else 1
    layer = Layer.new(Store(to_url(path)), grid, resolution, array.dtype.name, channels)
    layer.create({"fingerprint": hashlib.sha256(array.tobytes()).hexdigest()})
    layer.write(grid.bounds, array)
    return str(path)


def read(path):
    layer = Layer.open(to_url(path))
    return layer.read(layer.bounds)


def rows(path, *columns):
    """A Parquet file or folder as sorted tuples."""
    table = pyarrow.parquet.read_table(path, columns=list(columns) or None)
    return sorted(tuple(row.values()) for row in table.to_pylist())


def plan_of(output, redo=(), **keys):
    return make_plan(validate(Spec, {"output": str(output), "report": False, **keys}, None), redo)


def plan_with_partners(output, assignments, redo=(), **keys):
    """A plan whose step `synapses` takes its partners from the table `assignments`."""

    def plan(planner, settings):
        rules = settings.model_dump(include={"merge_distance", "autapses", "orient"})
        given = {"segmentation": planner.feed("segmentation"), "assignments": assignments}
        planner.add(ConnectomeStage(output=planner.output, renaming=None, **given, **rules))

    with mock.patch.dict(STEPS, synapses=replace(STEPS["synapses"], plan=plan)):
        return plan_of(output, redo, **keys)


def run_plan(plan, rng=None):
    """Run the tasks in this process, in random order. Returns the `stage/wave` of each that ran."""
    rng, ran = rng or np.random.default_rng(0), []
    lease = Lease(plan.folder.leases, "test", identify())
    plan.open(lease)
    try:
        for stage in plan.stages:
            for wave in stage.waves():
                job = Job.of(stage, wave, lease)
                pickle.dumps(job)  # as a pool does
                for index in rng.permutation(list(job.marks.pending(range(wave.count)))):
                    job(int(index))
                    ran.append(job.marks.label)
            plan.finish(stage)
        plan.folder.close()
    finally:
        lease.release()
    return ran


def run(output, **keys):
    return run_plan(plan_of(output, **keys))


def stages_of(ran):
    return list(dict.fromkeys(label.partition("/")[0] for label in ran))


def write_spec(path, **keys):
    Path(path).write_text(json.dumps(keys, default=str))
    return path


def cli(*arguments, status=0, timeout=600, **options):
    done = subprocess.run(
        [*WIREMILL, *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=timeout,
        **options,
    )
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def contents(output):
    """A digest of every result file of a run."""
    files = (path for path in Path(output).rglob("*") if path.is_file())
    names = {path.relative_to(output).as_posix(): path for path in files}
    results = {
        name: hashlib.sha256(path.read_bytes()).hexdigest()
        for name, path in names.items()
        if not name.startswith(RECORDS) and not name.endswith(".draft")
    }
    assert results
    return results


def dates(output):
    """When each result file of a run was last written."""
    return {name: (Path(output) / name).stat().st_mtime_ns for name in contents(output)}


def done_marks(output):
    """When each finished task was marked."""
    marks = Path(output).glob(".wiremill/*/*/waves/*/done/*/[0-9]*")
    return {mark: mark.stat().st_mtime_ns for mark in marks}


def smooth_affinities(rng, shape, grain=1.5):
    """uint8 affinities that form blobs, as real ones do."""
    field = ndimage.gaussian_filter(rng.normal(size=shape), grain)
    noisy = np.abs(field / field.std()) * 1.2 + rng.normal(0, 0.15, (3, *shape))
    return (np.clip(noisy, 0, 1) * 255).astype(np.uint8)


@contextmanager
def browser_page():
    """A page in Chromium that can reach loopback only."""
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or missing("Chromium is not installed")
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
    flags += ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=path, args=flags).new_page()
        page.set_default_timeout(120_000)
        yield page


def invoke(*arguments):
    """A command in this process, which is quicker. Returns what it printed; errors are raised."""
    from typer.testing import CliRunner

    from wiremill.cli.app import app

    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def postgres_tools(folder):
    """Where PostgreSQL's programs are, and the options to run them as a user who owns `folder`."""
    found = [shutil.which("initdb"), *Path("/usr/lib/postgresql").glob("*/bin/initdb")]
    initdb = next(filter(None, found), None) or missing("PostgreSQL is not installed")
    if os.geteuid() == 0:
        shutil.chown(folder, "postgres")
    return Path(initdb).resolve().parent, {"user": "postgres"} if os.geteuid() == 0 else {}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, seconds=300, pause=0.2):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(pause)
    return result
