"""The embedded service's process: it starts Airflow's components, and stops with its last user.

Importing Airflow takes seconds, so it is done once, and each component is a fork. Tasks are forks
of the scheduler in turn, and find wiremill's DAGs already imported.
"""

import fcntl
import importlib
import json
import multiprocessing
import os
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from multiprocessing.process import BaseProcess
from pathlib import Path

import httpx
import psutil

from wiremill.engine.lease import identify
from wiremill.service.home import Home, write_private
from wiremill.service.preloaded import collect_rarely, preload, run_airflow

_PROCESSOR_DELAY = 300  # seconds; it has nothing to do in a short run but take processor time


def _fork(name: str, target: Callable[..., None], *arguments: str) -> BaseProcess:
    process = multiprocessing.get_context("fork").Process(None, target, name, arguments)
    process.start()
    return process


def _finish(process: BaseProcess) -> None:
    process.join()
    if process.exitcode:
        sys.exit(f"{process.name} failed")


def _fail_abandoned_runs() -> None:
    """A run that was under way when the service stopped has lost its output's lease."""
    from airflow.models import DagRun
    from airflow.utils.session import create_session
    from airflow.utils.state import DagRunState, State, TaskInstanceState

    with create_session() as session:
        for run in DagRun.find(state=DagRunState.RUNNING, session=session) + [
            run
            for run in DagRun.find(state=DagRunState.QUEUED, session=session)
            if run.run_id.startswith("cli-")
        ]:
            for task in run.get_task_instances(session=session):
                if task.state not in State.finished:
                    task.state = (
                        TaskInstanceState.FAILED if task.state else TaskInstanceState.SKIPPED
                    )
            run.set_state(DagRunState.FAILED)


def _register_dags() -> None:
    _fail_abandoned_runs()
    run_airflow("dags", "reserialize")


def _end_with(supervisor: int) -> None:
    """Stop the components even if the supervisor is killed outright."""
    while os.getppid() == supervisor:
        time.sleep(0.5)
    os.killpg(supervisor, signal.SIGKILL)


def _warm_up(url: str) -> None:
    """The API for tasks takes seconds to build its routes, and waits for a first request."""
    while True:
        with suppress(httpx.TransportError):
            httpx.get(f"{url}/execution/health", timeout=None, trust_env=False)
            return
        time.sleep(0.1)


def _start(home: Home, url: str) -> list[BaseProcess]:
    for module in ("airflow.__main__", "airflow.models.dagbag", "airflow.sdk"):
        importlib.import_module(module)
    stamp, version = home.path / "migrated", metadata.version("apache-airflow")
    if not (
        (home.path / "airflow.db").exists() and stamp.exists() and stamp.read_text() == version
    ):
        _finish(_fork("db migrate", run_airflow, "db", "migrate"))
        stamp.write_text(version)
    server = _fork("api-server", run_airflow, "api-server")
    _fork("warming up", _warm_up, url)
    preload()
    _finish(_fork("registering the DAGs", _register_dags))
    return [server, _fork("scheduler", run_airflow, "scheduler", "--skip-serve-logs")]


def supervise(home: Home, url: str, interactive: bool, start_lock: int) -> None:
    os.environ["WIREMILL_SERVICE"] = json.dumps(identify())
    _fork("guard", lambda: _end_with(os.getpgid(0)))
    components = _start(home, url)
    write_private(home.announcement, json.dumps({"url": url, "process": identify()}))
    fcntl.flock(start_lock, fcntl.LOCK_UN)
    processor_due = time.monotonic() + (0 if interactive else _PROCESSOR_DELAY)
    while all(component.is_alive() for component in components):
        # Opened anew each time, or the forks would inherit the lock.
        users = os.open(home.users, os.O_RDONLY)
        try:
            fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return  # still holding the lock, so a newcomer waits until this process is gone
        except BlockingIOError:
            os.close(users)
        if time.monotonic() > processor_due:
            components.append(_fork("dag-processor", run_airflow, "dag-processor"))
            processor_due = float("inf")
        time.sleep(0.1)
    sys.exit(", ".join(f"{part.name} stopped" for part in components if not part.is_alive()))


def main(path: str, url: str, mode: str, start_lock: str) -> None:
    collect_rarely()
    home = Home(Path(path))
    try:
        supervise(home, url, mode == "interactive", int(start_lock))
    finally:
        home.announcement.unlink(missing_ok=True)
        # SQLite and the runs' folders are both safe against a kill, and it takes no time.
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()


if __name__ == "__main__":
    main(*sys.argv[1:])
