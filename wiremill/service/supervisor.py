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
import ssl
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
from wiremill.service.client import ARRIVALS, WATCHDOG
from wiremill.service.executors.preloaded import collect_rarely, preload, run_airflow
from wiremill.service.home import ANNOUNCE_SECONDS, Home, locked
from wiremill.service.login_node import clear_away
from wiremill.service.workers_api import write_certificate

_PROCESSOR_DELAY = 300  # seconds; it has nothing to do in a short run but take processor time


def _fork(name: str, target: Callable[..., None], *arguments: object) -> BaseProcess:
    process = multiprocessing.get_context("fork").Process(None, target, name, arguments)
    process.start()
    return process


def _finish(process: BaseProcess) -> None:
    process.join()
    if process.exitcode:
        sys.exit(f"{process.name} failed")


def _register_dags() -> None:
    from wiremill.service.airflow_internals import fail_abandoned_runs

    fail_abandoned_runs()
    run_airflow("dags", "reserialize")


def _has_runs() -> bool:
    from wiremill.service.airflow_internals import has_active_runs

    return has_active_runs(ignored_dags=(WATCHDOG, ARRIVALS))


def _end_with(supervisor: int, home: Home, start_lock: int) -> None:
    """Stop the components and the jobs even if the supervisor is killed outright."""
    os.setpgid(0, 0)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # which SLURM, or a logout, sends to all at once
    os.close(start_lock)
    while os.getppid() == supervisor:
        time.sleep(0.5)
    with suppress(ProcessLookupError):
        os.killpg(supervisor, signal.SIGKILL)
    if home.has_cluster:
        with locked(home.start_lock):
            if home.announced() is None:  # else a new service has done so
                clear_away(home)


def _warm_up(url: str, certificate: Path | None = None) -> None:
    """Send the API for tasks a first request, at which it takes seconds to build its routes."""
    trusted = ssl.create_default_context(cafile=certificate)
    while True:
        with suppress(httpx.TransportError):
            httpx.get(f"{url}health", timeout=None, trust_env=False, verify=trusted)
            return
        time.sleep(0.1)


def _serve_workers(home: Home, url: str) -> BaseProcess:
    address, key = httpx.URL(url), home.path / "key.pem"
    write_certificate(address.host, home.certificate, key)
    flags = ["--apps=execution", f"--host={address.host}", f"--port={address.port}"]
    flags += [f"--ssl-cert={home.certificate}", f"--ssl-key={key}"]
    server = _fork("api-server for workers", run_airflow, "api-server", *flags)
    _fork("warming up", _warm_up, url, home.certificate)
    return server


def _start(home: Home, url: str, workers_url: str) -> list[BaseProcess]:
    """Bring the database up to date, and start the API servers and the scheduler."""
    for module in ("airflow.__main__", "wiremill.service.airflow_internals"):
        importlib.import_module(module)
    version, has_database = metadata.version("apache-airflow"), (home.path / "airflow.db").exists()
    if not (has_database and home.migrated.exists() and home.migrated.read_text() == version):
        _finish(_fork("db migrate", run_airflow, "db", "migrate"))
        home.migrated.write_text(version)
    servers = [_fork("api-server", run_airflow, "api-server")]
    _fork("warming up", _warm_up, f"{url}/execution/")
    if workers_url:
        clear_away(home)
        servers.append(_serve_workers(home, workers_url))
    preload()
    _finish(_fork("registering the DAGs", _register_dags))
    return [*servers, _fork("scheduler", run_airflow, "scheduler", "--skip-serve-logs")]


def _is_unused(home: Home) -> bool:
    """Whether the service may stop. If so, this keeps the users' lock, and a newcomer waits until
    this process is gone."""
    # Opened anew each time, or the forks would inherit the lock; and for writing, as NFS asks.
    users = os.open(home.users, os.O_RDWR)
    with suppress(BlockingIOError):
        fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
        if not (home.has_cluster and _has_runs()):
            return True
    os.close(users)
    return False


def supervise(home: Home, url: str, interactive: bool, start_lock: int, workers_url: str) -> None:
    os.environ["WIREMILL_SERVICE"] = json.dumps(identify())
    _fork("guard", _end_with, os.getpid(), home, start_lock)
    components = _start(home, url, workers_url)
    home.announce(url=url, workers_url=workers_url)
    fcntl.flock(start_lock, fcntl.LOCK_UN)
    processor_due = time.monotonic() + (0 if interactive else _PROCESSOR_DELAY)
    announcement_due = time.monotonic() + ANNOUNCE_SECONDS
    while all(component.is_alive() for component in components):
        if _is_unused(home):
            return
        if time.monotonic() > processor_due:
            components.append(_fork("dag-processor", run_airflow, "dag-processor"))
            processor_due = float("inf")
        if time.monotonic() > announcement_due:
            announcement_due += ANNOUNCE_SECONDS
            with suppress(OSError):  # a disk that is full or away for now
                home.announce(url=url, workers_url=workers_url)
        time.sleep(1 if workers_url else 0.1)
    sys.exit(", ".join(f"{part.name} stopped" for part in components if not part.is_alive()))


def main(path: str, url: str, mode: str, start_lock: str, workers_url: str) -> None:
    collect_rarely()
    home = Home(Path(path))
    try:
        supervise(home, url, mode == "interactive", int(start_lock), workers_url)
    finally:
        # SQLite and the runs' folders are both safe against a kill, and it takes no time.
        for process in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        if workers_url:
            clear_away(home)
        home.announcement.unlink(missing_ok=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
