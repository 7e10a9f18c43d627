"""The embedded service, started by the run that needs it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import psutil

from tests.helpers import WIREMILL, cli, done_marks, wait_for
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
    assert not job.differing()
    assert before.items() < done_marks(job.output).items()
    assert Home.default().service() is None


def test_the_dags_load_from_the_folder_of_another_airflow(tmp_path):
    """By the file that the manual gives."""
    (tmp_path / "dags").mkdir()
    code = re.search(
        r"```python\n(.*?)```", (CHECKOUT / "docs/reference/airflow.md").read_text(), re.DOTALL
    )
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
    dags = "adapt arrivals check_uploads inference reconstruct segmentation train watchdog"
    assert f"loaded {{}} {dags}" in done.stdout, done.stderr
