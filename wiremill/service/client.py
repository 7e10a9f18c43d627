"""Start, follow and cancel runs through Airflow's REST API."""

import os
import time
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote, urlsplit

import httpx

from wiremill.errors import WiremillError
from wiremill.service.home import USER, Home

FIRST_TASK, LAST_TASK = "plan", "close"
WATCHDOG, ARRIVALS = "watchdog", "arrivals"  # the DAGs that only look on
ERROR_KEY = "error"  # the XCom in which a task leaves its message for the user
ALERT_KEY = "alert"  # the XCom in which a task leaves its alert, for the Slack bot
FROM_COMMAND_LINE, FROM_SLACK = "cli-", "slack-"  # how the names of runs begin
ACTIVE = ("queued", "running")  # the states of a run that has not ended
_PATIENCE = 120  # seconds that a service which has answered may be away, as for a restart


@dataclass(frozen=True)
class RunId:
    """A run of a DAG, by Airflow's ids of both."""

    dag: str
    run: str

    @classmethod
    def of(cls, owner: str) -> Self:
        return cls(*owner.split("/", 1))

    @property
    def owner(self) -> str:
        """The run's name in leases and accounts."""
        return f"{self.dag}/{self.run}"

    @property
    def path(self) -> str:
        return f"/api/v2/dags/{quote(self.dag, '')}/dagRuns/{quote(self.run, '')}"

    def link(self, base: str) -> str:
        """The run's page in the Airflow at `base`."""
        return f"{base.rstrip('/')}/dags/{quote(self.dag, '')}/runs/{quote(self.run, '')}"

    def site(self, base: str) -> str:
        """The address under which the Airflow at `base` serves the run's report and viewer."""
        return f"{base.rstrip('/')}/wiremill/{quote(self.dag, '')}/{quote(self.run, '')}"


class Client:
    """A client of one Airflow. With the `home` of an embedded one, it notices its end at once."""

    def __init__(self, url: str, user: str, password: str, home: Home | None = None) -> None:
        self.url, self.home = url.rstrip("/"), home
        self._login = {"username": user, "password": password}
        direct = urlsplit(url).hostname in ("127.0.0.1", "localhost")
        self._http = httpx.Client(base_url=self.url, timeout=60, trust_env=not direct)
        self._answered = False

    @classmethod
    def configured(cls) -> Self | None:
        """The service that the environment names, if it names one."""
        if not (url := os.environ.get("WIREMILL_AIRFLOW_URL")):
            return None
        if urlsplit(url).scheme not in ("http", "https") or "@" in url:
            raise WiremillError("WIREMILL_AIRFLOW_URL must be http(s)://HOST[:PORT], with no login")
        if not (password := os.environ.get("WIREMILL_AIRFLOW_PASSWORD")):
            raise WiremillError("WIREMILL_AIRFLOW_URL is set, but WIREMILL_AIRFLOW_PASSWORD is not")
        return cls(url, os.environ.get("WIREMILL_AIRFLOW_USER") or USER, password)

    @classmethod
    def embedded(cls, home: Home) -> Self | None:
        """The service in `home`, if it is up on this host."""
        service = home.service()
        return cls(service["url"], USER, home.password(), home) if service else None

    def is_up(self) -> bool:
        try:
            return self._http.get("/api/v2/version").is_success
        except httpx.TransportError:
            return False

    def trigger(self, dag: str, conf: Mapping[str, Any], name: str = "") -> RunId:
        """Start a run of `dag`, unless it already has one of this `name`."""
        stamp = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:4]}"
        run = RunId(dag, name or FROM_COMMAND_LINE + stamp)
        if self.request("GET", f"/api/v2/dags/{dag}")["is_paused"]:
            raise WiremillError(f"the DAG {dag} is paused at {self.url}; unpause it there")
        body = {"dag_run_id": run.run, "logical_date": None, "conf": conf}
        # A conflict means that an earlier try of this same request got through.
        self.request("POST", f"/api/v2/dags/{dag}/dagRuns", body, allow=(409,))
        return run

    def state(self, run: RunId) -> str | None:
        """A run's state: queued, running, success or failed; None if there is no such run."""
        found = self.request("GET", run.path, allow=(404,))
        return found and str(found["state"])

    def is_closing(self, run: RunId) -> bool:
        """Whether a run's last task has begun. Unlike `state`, this reads no other task."""
        found = self.request("GET", f"{run.path}/taskInstances/{LAST_TASK}", allow=(404,))
        return not found or found["state"] not in (None, "scheduled", "queued")

    def running(self) -> list[RunId]:
        runs: list[RunId] = []
        path = "/api/v2/dags/~/dagRuns?state=running&order_by=id&offset="
        while page := self.request("GET", f"{path}{len(runs)}")["dag_runs"]:
            runs += [RunId(run["dag_id"], run["dag_run_id"]) for run in page]
        return runs

    def error(self, run: RunId) -> str | None:
        """Why a run failed, in words for the user, if it has left them."""
        for task in (LAST_TASK, FIRST_TASK):
            path = f"{run.path}/taskInstances/{task}/xcomEntries/{ERROR_KEY}?deserialize=true"
            if entry := self.request("GET", path, allow=(404,)):
                return str(entry["value"])
        return None

    def cancel(self, run: RunId, reason: str) -> None:
        """Mark the run failed, as the UI does. Its teardown still runs, and reports `reason`."""
        entry = {"key": ERROR_KEY, "value": reason}
        path = f"{run.path}/taskInstances/{FIRST_TASK}/xcomEntries"
        self.request("POST", path, entry, allow=(404, 409))
        self.request("PATCH", run.path, {"state": "failed"})

    def request(self, method: str, path: str, body: Any = None, allow: tuple[int, ...] = ()) -> Any:
        """The JSON answer, or None for a status in `allow`."""
        response = self._send(method, path, body) if "Authorization" in self._http.headers else None
        if response is None or response.status_code in (401, 403):
            self._log_in()
            response = self._send(method, path, body)
        if response.status_code in allow:
            return None
        if not response.is_success:
            raise WiremillError(
                f"Airflow at {self.url} answered {response.status_code}: {response.text[:300]}"
            )
        return response.json()

    def _log_in(self) -> None:
        self._http.headers.pop("Authorization", None)
        response = self._send("POST", "/auth/token", self._login)
        if response.status_code in (401, 403):
            raise WiremillError(
                f"Airflow at {self.url} refused the login of {self._login['username']}"
            )
        try:
            self._http.headers["Authorization"] = f"Bearer {response.json()['access_token']}"
        except (ValueError, KeyError, TypeError):
            raise WiremillError(f"{self.url} does not answer like Airflow 3") from None

    def _send(self, method: str, path: str, body: Any) -> httpx.Response:
        """Send a request, and repeat it while a service that once answered is away."""
        deadline = time.monotonic() + (_PATIENCE if self._answered else 0)
        while True:
            try:
                response = self._http.request(method, path, json=body)
                if not response.is_server_error or time.monotonic() > deadline:
                    self._answered = True
                    return response
            except httpx.TransportError as error:
                if self.home:
                    self.home.check_up()
                if time.monotonic() > deadline:
                    raise WiremillError(f"cannot reach Airflow at {self.url}: {error}") from None
            time.sleep(1)
