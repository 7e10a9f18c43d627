"""Use the embedded service, starting it if nobody else has."""

import fcntl
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from wiremill.cluster_mgmt.settings import read_cluster_file
from wiremill.errors import WiremillError
from wiremill.service.client import Client
from wiremill.service.home import Home, locked
from wiremill.service.workers_api import own_address

_USUAL_PORT = 8080
_START_SECONDS = 300


@contextmanager
def embedded_service(
    home: Home, port: int | None = None, interactive: bool = False
) -> Iterator[Client]:
    """A client of the embedded service, once that answers."""
    with started_service(home, port, interactive) as supervisor:
        yield _wait_until_ready(home, supervisor)


@contextmanager
def started_service(
    home: Home, port: int | None = None, interactive: bool = False
) -> Iterator[subprocess.Popen[bytes] | None]:
    """Keep the embedded service up while the block runs, and launch it if need be.

    It lasts until every process that is in such a block has left it, or has died. On a login node
    it also sees its runs to their end. The block begins while the service still starts, and gets
    the supervisor's process if this call launched it.
    """
    supervisor = None
    try:
        with locked(home.users, fcntl.LOCK_SH):
            with locked(home.start_lock) as starting:
                home.check_not_elsewhere()
                if home.service() is None:
                    supervisor = _launch(home, port, interactive, starting.fileno())
            yield supervisor
    finally:
        if supervisor:
            _wait_if_last(home, supervisor)


def _launch(home: Home, port: int | None, interactive: bool, lock: int) -> subprocess.Popen[bytes]:
    port = _free_port((port,) if port else (_USUAL_PORT, 0) if interactive else (0,))
    home.configure(port)
    mode = "interactive" if interactive else "run"
    arguments = str(home.path), f"http://127.0.0.1:{port}", mode, str(lock), _workers_url(home)
    with home.log.open("wb") as log:
        return subprocess.Popen(
            [sys.executable, "-m", "wiremill.service.supervisor", *arguments],
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            cwd=home.path,
            env=home.environment(),
            start_new_session=True,
            pass_fds=(lock,),
        )


def _workers_url(home: Home) -> str:
    """The address at which SLURM jobs will reach the service; empty if it has no such jobs."""
    if not home.has_cluster:
        return ""
    cluster = read_cluster_file(home.cluster_file)
    address = own_address(cluster)
    port = _free_port((cluster.port or 0,), address, "the cluster file's `port`")
    return f"https://{address}:{port}/execution/"


def _free_port(choices: tuple[int, ...], address: str = "127.0.0.1", key: str = "--port") -> int:
    """The first of `choices` that is free, where 0 stands for any. Errors advise the `key`."""
    for port in choices:
        with socket.socket() as probe, suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((address, port))
            return int(probe.getsockname()[1])
    raise WiremillError(f"port {choices[0]} is in use; choose another with {key}")


def _wait_until_ready(home: Home, supervisor: subprocess.Popen[bytes] | None) -> Client:
    deadline, client = time.monotonic() + _START_SECONDS, None
    while time.monotonic() < deadline:
        if home.service() and (client := client or Client.embedded(home)):
            if client.is_up():
                return client
        elif supervisor is None or supervisor.poll() is not None:
            break
        time.sleep(0.1)
    raise WiremillError(f"the embedded Airflow did not start; its log is {home.log}")


def _wait_if_last(home: Home, supervisor: subprocess.Popen[bytes]) -> None:
    """Wait for the service to end if no user is left. One that still starts ends by itself."""
    was_up = home.service()
    with suppress(subprocess.TimeoutExpired):
        supervisor.wait(0.5)
    if was_up and home.service() is None:
        with suppress(subprocess.TimeoutExpired):
            supervisor.wait(10)
