"""Runs that only take time, to put a deployment under load."""

import json
import os
import time
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import ClassVar

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Stage, Wave
from wiremill.service.config import COMMON
from wiremill.volumes.store import Store

ROOT = Path(__file__).parents[2]
BATCH = "sleep.sleep"


@dataclass(frozen=True, kw_only=True)
class Sleep(Stage):
    """The first task takes `first` seconds. `per_batch` tasks are planned as an hour's work."""

    name = "sleep"
    outputs = ()
    slots: ClassVar = {"sleep": "cpu"}

    count: int
    per_batch: int = 1
    first: float = 0

    def waves(self):
        return [Wave("sleep", self.count, self.sleep, 1, 3600 / self.per_batch)]

    def sleep(self, index):
        time.sleep(0 if index else self.first)


class Unserved(Sleep):
    """On a queue that no real worker takes from."""

    slots: ClassVar = {"sleep": "unserved"}


STAGES = {"cpu": Sleep, "unserved": Unserved}


def plan(spec, opened=False):
    output = Store(spec["output"])
    return Plan(RunFolder(output), (STAGES[spec["queue"]](output=output, **spec["sleep"]),), spec)


def settings():
    """The variables with which a deployment has these DAGs beside the product's."""
    bundle = {"name": "load", "classpath": "airflow.dag_processing.bundles.local.LocalDagBundle"}
    bundle["kwargs"] = {"path": str(ROOT / "tests/service/load_dags")}
    bundles = [*json.loads(COMMON["dag_processor"]["dag_bundle_config_list"]), bundle]
    return {
        "AIRFLOW__DAG_PROCESSOR__DAG_BUNDLE_CONFIG_LIST": json.dumps(bundles),
        "PYTHONPATH": os.pathsep.join(filter(None, (os.environ.get("PYTHONPATH"), str(ROOT)))),
    }


def submit(client, output, queue, **sleep):
    return client.trigger(f"load_{queue}", {"output": output, "queue": queue, "sleep": sleep})


def batches(client, run):
    """Airflow's record of each."""
    found, path = [], f"{run.path}/taskInstances?task_id={BATCH}&order_by=map_index&limit=100"
    while page := client.request("GET", f"{path}&offset={len(found)}")["task_instances"]:
        found += page
    return found


def outcomes(batches):
    """How many ended in each state after each number of tries."""
    return Counter((batch["state"], batch["try_number"]) for batch in batches)


def seconds_waited(batch, until="start_date"):
    first, last = (datetime.fromisoformat(batch[key]) for key in ("scheduled_when", until))
    return (last - first).total_seconds()


def times_requeued(client, run):
    query = f"run_id={run.run}&task_id={BATCH}&event=stuck in queued reschedule"
    return client.request("GET", f"/api/v2/eventLogs?{query}")["total_entries"]
