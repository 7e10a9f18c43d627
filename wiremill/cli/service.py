"""The commands that talk to Airflow: `run`, `cancel`, `up` and `secrets`."""

import itertools
import os
import shlex
import signal
import socket
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from wiremill.cli.display import err, out
from wiremill.cli.monitor import Monitor
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import Lease, live_claims
from wiremill.engine.plan import Plan, in_use
from wiremill.engine.private import write_private
from wiremill.errors import WiremillError
from wiremill.pipeline.dag_ids import smallest_dag
from wiremill.service.client import ACTIVE, Client, RunId
from wiremill.service.embedded import embedded_service, started_service
from wiremill.service.home import USER, Home
from wiremill.service.launch import new_secrets
from wiremill.service.login_node import checked_cluster, home_for
from wiremill.volumes.store import to_url

_LOOKS = 30  # at a run's last task, for each look at the whole run


@contextmanager
def service_starting(login_node: Home | None = None) -> Iterator[None]:
    """Have the embedded service start meanwhile, if that is the one that a run would use."""
    if not login_node and Client.configured():
        yield
        return
    home = login_node or Home.default()
    if home.service() is None:
        err.print("Starting the embedded Airflow ...")
    with started_service(home):
        yield


@contextmanager
def open_service(start: bool, login_node: Home | None = None) -> Iterator[Client]:
    """A client of a `login_node`'s service, else of the configured one, else of the embedded."""
    if not login_node and (client := Client.configured()):
        yield client
        return
    home = login_node or Home.default()
    if home.service() is None and not start:
        raise WiremillError("no service is up: start `wiremill up`, or set WIREMILL_AIRFLOW_URL")
    with embedded_service(home) as client:
        yield client


def run_through_airflow(
    plan: Plan, workers: int | None, detach: bool, login_node: Home | None = None
) -> None:
    if rivals := [claim for claim in live_claims(plan.folder.leases) if "service" not in claim]:
        raise in_use(plan.folder, rivals[0])
    with open_service(bool(login_node) or not detach, login_node) as client:
        if detach and not login_node and client.home and not client.home.is_kept_up():
            raise WiremillError("--detach needs `wiremill up`, or WIREMILL_AIRFLOW_URL")
        if rivals := live_claims(plan.folder.leases):
            raise in_use(plan.folder, rivals[0])
        run = client.trigger(smallest_dag(plan), {**plan.request, "workers": workers})
        out.print(f"Run {run.owner}: {run.link(client.url)}")
        if detach:
            if login_node:
                _wait_until_planned(client, run, plan)
            out.print(f"Follow it with: wiremill status {shlex.quote(str(plan.folder.store))}")
            return
        if login_node:
            out.print("It goes on if you log out. Ctrl-C cancels it.")
        try:
            with Monitor(plan.folder) as monitor:
                monitor.follow(run.owner)
                state = _wait(client, run)
        except KeyboardInterrupt:
            err.print("Cancelling; press Ctrl-C again to stop waiting ...")
            client.cancel(run, "the run was interrupted")
            _wait(client, run)
            raise
        if state != "success" or not plan.tasks_are_done():
            logs = client.home and client.home.path / f"logs/dag_id={run.dag}/run_id={run.run}"
            error = client.error(run) or "the run was cancelled"
            raise WiremillError(f"{error}\nAirflow's logs: {logs or run.link(client.url)}")


def _wait_until_planned(client: Client, run: RunId, plan: Plan) -> None:
    """Wait until `status` and `cancel` can find the run."""
    while plan.folder.last_run() != run.owner:
        if client.state(run) not in ACTIVE:
            raise WiremillError(client.error(run) or "the run was cancelled")
        time.sleep(1)


def _wait(client: Client, run: RunId) -> str | None:
    """Wait for a run's end, and return its state."""
    start = time.monotonic()
    for look in itertools.count():
        due = look % _LOOKS == 0 or client.is_closing(run)
        if due and (state := client.state(run)) not in ACTIVE:
            break
        time.sleep(min(0.5 + (time.monotonic() - start) / 300, 10))
    return state


def cancel_run(output: str) -> None:
    folder = RunFolder.at(to_url(output))
    claims = live_claims(folder.leases)
    if not claims:
        raise WiremillError(f"no run is writing {folder.store}")
    claim = claims[0]
    login_node = Home(Path(claim["home"])) if "home" in claim else None
    if login_node and login_node.service() is None:
        out.print(f"Its service is on {claim['process'][0]}, and will end its jobs in a minute.")
    elif "service" in claim:
        run = RunId.of(claim["owner"])
        with open_service(False, login_node) as client:
            if client.state(run) is None:
                raise WiremillError(
                    f"{claim['owner']} runs on {claim['service']}, not on {client.url}"
                )
            if client.state(run) in ACTIVE:
                client.cancel(run, "the run was cancelled with `wiremill cancel`")
                _wait(client, run)
    elif claim["process"][0] == socket.gethostname():
        os.kill(claim["process"][1], signal.SIGINT)
    Lease(folder.leases, claim["owner"]).release_shared()
    out.print(f"Cancelled {claim['owner']}. Run the spec again to go on from here.")


def on_signals(handler: Callable[..., object]) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, handler)


def serve(port: int | None, cluster: Path | None = None) -> None:
    home = home_for(checked_cluster(cluster)) if cluster else Home.default()
    on_signals(signal.default_int_handler)
    err.print("Starting the embedded Airflow ...")
    service = embedded_service(home, port, interactive=True)
    with suppress(KeyboardInterrupt), home.kept_up(), service as client:
        password = home.password() if out.is_terminal else f"in {home.passwords}"
        out.print(f"Airflow is at {client.url}\nUser: {USER}\nPassword: {password}")
        out.print(f"Press Ctrl-C to stop it{', once its runs have ended' if cluster else ''}.")
        while True:
            home.check_up()
            time.sleep(1)


def write_secrets(file: Path) -> None:
    if file.exists():
        raise WiremillError(f"{file} exists, and new secrets would lock you out of the database")
    write_private(file, "".join(f"{name}={value}\n" for name, value in new_secrets().items()))
    out.print(
        f"Wrote {file}. The UI's user is {USER}; its password is WIREMILL_AIRFLOW_PASSWORD there."
    )
