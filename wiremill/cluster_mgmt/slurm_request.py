"""What `sbatch` is given for one worker: flags, a script and an environment.

Everyone on a cluster can read a command line, and its staff can read a job's script and
environment, which may stay in the accounting database for years. So none of them holds a secret.
"""

import math
import re
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

from wiremill.cluster_mgmt.settings import GroupSettings

_PRIVATE = re.compile(
    r"^(AIRFLOW|WIREMILL)|SECRET|TOKEN|PASSW|KEY|CREDENTIAL|WEBHOOK|_PROXY$", re.IGNORECASE
)


def flags(group: GroupSettings, job_name: str, logs: Path) -> list[str]:
    """The flags for `sbatch`. The user's `options` come first, so they cannot undo the others."""
    asked = {
        "partition": group.partition,
        "account": group.account,
        "mem": group.memory_gb and f"{math.ceil(group.memory_gb * 1024)}M",
        "gres": group.gpus and f"gpu:{group.gpus}",
        "time": group.hours and max(round(group.hours * 60), 1),
        "cpus-per-task": group.cores,
        "nodes": 1,
        "ntasks": 1,
        "job-name": job_name,
        "chdir": logs,
        "output": "%j.log",
        "export": "ALL",
    }
    given = (f"--{name}={value}" for name, value in asked.items() if value)
    return [*group.options, *given, "--no-requeue", "--parsable"]


def script(group: GroupSettings, folder: Path) -> str:
    """A job's script, for a login shell so that `module` works. `folder` has its secrets."""
    command = sys.executable, "-m", "wiremill.service.slurm_job", folder, ",".join(group.queues)
    worker = f"exec {shlex.join(map(str, command))}"
    return "\n".join(["#!/bin/bash -l", "set -e", *group.setup, worker, ""])


def split_environment(environment: Mapping[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """The variables that may pass through SLURM, and those that go in a private file."""
    private = {name: value for name, value in environment.items() if _PRIVATE.search(name)}
    return {name: value for name, value in environment.items() if name not in private}, private
