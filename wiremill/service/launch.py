"""Become one of Airflow's commands, with wiremill's settings."""

import os
import secrets
import socket
import sys
import tempfile
import uuid
from collections.abc import Sequence
from typing import NoReturn

from wiremill.errors import WiremillError
from wiremill.service.config import CLUSTER, COMMON, SERVER, as_environment
from wiremill.service.home import Home, new_fernet_key

QUEUES = ("cpu", "gpu", "highmem", "default")
_EXECUTOR = "AIRFLOW__CORE__EXECUTOR"
_CONTROL_TASKS = 8  # at once, on the default queue; they mostly wait for storage and APIs


def become_airflow(arguments: Sequence[str], module: str = "airflow") -> NoReturn:
    """Replace this process by an Airflow command: for a cluster if the environment names an
    executor, and else for the embedded service."""
    if _EXECUTOR in os.environ:
        environment = as_environment(COMMON, CLUSTER, SERVER) | dict(os.environ)
        if environment[_EXECUTOR] == "CeleryExecutor" and "scheduler" in arguments[:1]:
            environment[_EXECUTOR] = "wiremill.service.celery_executor.CeleryExecutor"
    else:
        home = Home.default()
        if not home.migrated.exists():
            raise WiremillError("the embedded Airflow has not been set up; run `wiremill up` first")
        environment = home.environment()
    os.execve(sys.executable, [sys.executable, "-m", module, *arguments], environment)


def become_worker(queues: Sequence[str], serve_logs: bool) -> NoReturn:
    """Replace this process by a Celery worker.

    A batch uses all of a machine's cores, so a worker takes one at a time. It gets no Celery name,
    as Airflow would then have every other worker asked for theirs.
    """
    if unknown := [queue for queue in queues if queue not in QUEUES]:
        raise WiremillError(f"there is no queue {unknown[0]!r}; they are {', '.join(QUEUES)}")
    if "default" in queues and len(queues) > 1:
        raise WiremillError(
            "the default queue needs a worker of its own, or batches would block it"
        )
    if "Celery" not in os.environ.get(_EXECUTOR, ""):
        raise WiremillError(
            "a worker needs the cluster's settings in its environment, as in docker-compose.yml; "
            "AIRFLOW__CORE__EXECUTOR is not CeleryExecutor"
        )
    name = f"{os.environ.get('WIREMILL_MACHINE') or queues[0]}-{uuid.uuid4().hex[:6]}"
    options = {
        "queues": ",".join(queues),
        "concurrency": _CONTROL_TASKS if "default" in queues else 1,
        "pid": os.path.join(tempfile.gettempdir(), f"wiremill-{name}.pid"),
    }
    flags = ["--without-mingle", "--without-gossip", *([] if serve_logs else ["--skip-serve-logs"])]
    flags += [f"--{option}={value}" for option, value in options.items()]
    if os.environ.get("AIRFLOW__CELERY__RESULT_BACKEND"):
        # Airflow would keep a connection, only to log this command. A database has a few hundred.
        os.environ["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"] = "sqlite://"
    become_airflow(["celery", "worker", *flags], "wiremill.service.executors.preloaded")


def ping_workers() -> None:
    """Check, through the broker, that a worker on this host answers."""
    from celery import Celery

    if not (broker := os.environ.get("AIRFLOW__CELERY__BROKER_URL")):
        raise WiremillError("AIRFLOW__CELERY__BROKER_URL is not set")
    host = socket.gethostname()
    control = Celery(broker=broker).control
    if not control.inspect(pattern=f"*@{host}", timeout=10, limit=1).ping():
        raise WiremillError(f"no worker on {host} answers")


def new_secrets() -> dict[str, str]:
    """Random passwords and keys, as the variables that `docker-compose.yml` asks for."""
    names = ("AIRFLOW_PASSWORD", "POSTGRES_PASSWORD", "REDIS_PASSWORD", "JWT_SECRET", "SECRET_KEY")
    made = {name: secrets.token_hex(16 if "PASSWORD" in name else 32) for name in names}
    made |= {"FERNET_KEY": new_fernet_key(), "UID": str(os.getuid())}
    return {f"WIREMILL_{name}": value for name, value in made.items()}
