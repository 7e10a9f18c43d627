"""What Airflow adds: `python -m benchmarks.overhead`, after a demo has compiled the kernels."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import common, idle
from wiremill.engine.local import run_locally
from wiremill.service import config
from wiremill.service.embedded import embedded_service
from wiremill.service.home import Home

TASKS = 100_000


def demo(folder: Path) -> None:
    def run(*flags: str) -> float:
        shutil.rmtree(folder / "demo", ignore_errors=True)
        command = [*common.WIREMILL, "demo", str(folder / "demo"), *flags]
        return common.seconds(lambda: subprocess.run(command, check=True, capture_output=True))

    local, through_airflow = run("--engine=local"), run()
    print(f"demo: {local:.0f} s local, {through_airflow:.0f} s through a new embedded Airflow")


def idle_tasks(folder: Path) -> None:
    here = Path(__file__).absolute().parent
    bundle = {"name": "idle", "classpath": "airflow.dag_processing.bundles.local.LocalDagBundle"}
    bundles = json.dumps([bundle | {"kwargs": {"path": str(here / "idle_dag")}}])
    config.COMMON["dag_processor"]["dag_bundle_config_list"] = bundles
    os.environ["PYTHONPATH"] = str(here.parent)

    def through_airflow() -> None:
        with embedded_service(Home.default()) as client:
            run = client.trigger("idle", {"output": f"file://{folder}/airflow", "count": TASKS})
            while (state := client.state(run)) in ("queued", "running"):
                time.sleep(1)
            assert state == "success", client.error(run)

    plan = idle.plan({"output": f"file://{folder}/local", "count": TASKS})
    local, airflow = common.seconds(lambda: run_locally(plan)), common.seconds(through_airflow)
    print(f"{TASKS:,} idle tasks: {local:.0f} s local, {airflow:.0f} s through Airflow")


if __name__ == "__main__":
    for benchmark in (demo, idle_tasks):
        with TemporaryDirectory() as name:
            os.environ["WIREMILL_HOME"] = f"{name}/home"
            benchmark(Path(name))
