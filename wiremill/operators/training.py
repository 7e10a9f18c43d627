"""The tasks of the DAGs that train and adapt."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from airflow.sdk import Context

from wiremill.adaptation.request import Request
from wiremill.cluster_mgmt.cluster import Demand
from wiremill.cluster_mgmt.scaled import load_cluster
from wiremill.engine.settings import Location, Settings, validate
from wiremill.engine.workers import kill_with_parent
from wiremill.engine.yaml_files import parse_overrides
from wiremill.errors import WiremillError
from wiremill.operators.alerts import alert
from wiremill.operators.run import PassingError, WiremillOperator
from wiremill.pipeline.training import load_recipe, spec_url
from wiremill.service.login_node import require_own_queues

_ERROR = "Error: "


class _TrainingTask(WiremillOperator):
    def claim(self, context: Context, work: str, seconds: float) -> None:
        require_own_queues({"gpu": work})
        load_cluster().acquire(self.run_id(context).owner, Demand(work, "gpu", 1, seconds))

    def failed(self, context: Context, message: str) -> None:
        text = f"training failed: {message}"
        alert(self.run_id(context), "failed", text, context["ti"].log_url, error=message)


class ClaimTrainer(_TrainingTask):
    """Check the spec, and get a machine for the `gpu` queue."""

    def work(self, context: Context) -> None:
        spec, sets = _spec_and_overrides(context)
        recipe = load_recipe(spec, parse_overrides(sets))
        self.claim(context, "train", recipe.steps)


class Train(_TrainingTask):
    """Run `wiremill train`. A retry goes on from the checkpoint."""

    def work(self, context: Context) -> None:
        (spec, sets), processes = _spec_and_overrides(context), context["params"]["processes"]
        torchrun = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
        launcher = [*torchrun, f"--nproc-per-node={processes}"] if processes > 1 else []
        _run(launcher, ["train", spec, *(f"--set={item}" for item in sets)])


class ClaimAdapter(_TrainingTask):
    """Check the layers, and get a machine for the `gpu` queue."""

    def work(self, context: Context) -> None:
        places, minutes = _places(context), context["params"]["minutes"]
        seconds = 60 * Request.open(places.image, places.labels, places.output, minutes).minutes
        self.claim(context, "adapt", seconds)


class Adapt(_TrainingTask):
    """Run `wiremill adapt`, whose scores go to this task's log. A retry starts again."""

    def work(self, context: Context) -> None:
        places = _places(context)
        options = [f"--output={places.output}", f"--minutes={context['params']['minutes']}"]
        options += [f"--labels={places.labels}"] if places.labels else []
        _run([], ["adapt", places.image, *options])


class ReleaseTrainer(_TrainingTask):
    def work(self, context: Context) -> None:
        load_cluster().forget(self.run_id(context).owner)


def _spec_and_overrides(context: Context) -> tuple[str, list[str]]:
    given = (context["params"]["spec"] or "").strip()
    path, url = Path(given).expanduser(), spec_url(given)
    if not (url or path.is_absolute()):
        raise WiremillError("spec must be the absolute path or the URL of a training spec")
    return url or str(path), [line for line in context["params"]["set"] or () if line.strip()]


class _Places(Settings):
    image: Location
    output: Location
    labels: Location | None = None


def _places(context: Context) -> _Places:
    given = {key: value for key in _Places.model_fields if (value := context["params"][key])}
    return validate(_Places, given, None)


def _run(launcher: list[str], arguments: list[str]) -> None:
    """Run a wiremill command in a child that ends with the task. `launcher` goes to Python."""
    command = [*kill_with_parent.COMMAND, sys.executable, *launcher, "-m", "wiremill", *arguments]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    pipes |= {"stderr": subprocess.STDOUT, "errors": "replace", "process_group": 0}
    error = None
    with load_cluster().busy(), subprocess.Popen(command, **pipes) as child:
        for line in child.stdout or ():
            print(line, end="")
            error = line.removeprefix(_ERROR).strip() if line.startswith(_ERROR) else error
        if child.wait():
            ended = PassingError(f"training ended with status {child.returncode}")
            raise WiremillError(error) if error else ended
