"""What the bot asks Airflow about a run, beyond what the commands do."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from wiremill.service.client import ALERT_KEY, ERROR_KEY, LAST_TASK, Client, RunId

_ENDED = ("success", "failed", "skipped", "upstream_failed")


@dataclass(frozen=True)
class Alert:
    """What a task has told. `problems` and `sections` are those of a run that is waiting."""

    task: str
    event: str
    text: str
    problems: tuple[str, ...] = ()
    sections: tuple[int, ...] = ()


@dataclass(frozen=True)
class Service:
    """The bot's Airflow. `link` is its address in users' browsers."""

    client: Client
    link: str

    def alerts(self, run: RunId, known: Collection[str] = ()) -> list[Alert]:
        """A run's alerts, the oldest first, without those of the `known` tasks."""
        path = f"{run.path}/taskInstances/~/xcomEntries?xcom_key={ALERT_KEY}"
        entries = self.client.request("GET", f"{path}&order_by=timestamp&limit=100")["xcom_entries"]
        alerts = []
        for entry in (entry for entry in entries if entry["task_id"] not in known):
            if left := self._xcom(run, entry, ALERT_KEY):
                output = left.get("output", "").removeprefix("file://")
                text = left["text"].removeprefix(f"{output}: ")
                asked = (tuple(left.get(key, ())) for key in ("problems", "sections"))
                alerts.append(Alert(entry["task_id"], left["event"], text, *asked))
        return alerts

    def first_failure(self, run: RunId) -> str | None:
        """The error of a task that has no retry left. The other batches of its wave go on."""
        path = f"{run.path}/taskInstances?state=failed&order_by=end_date&limit=3"
        tasks = (self.client.request("GET", path, allow=(404,)) or {}).get("task_instances", ())
        causes = (task for task in tasks if task["task_id"] != LAST_TASK)
        return next(filter(None, (self._xcom(run, task, ERROR_KEY) for task in causes)), None)

    def question(self, run: RunId) -> Alert | None:
        """The alert for whose answer the run is waiting."""
        for alert in (alert for alert in self.alerts(run) if alert.event == "waiting"):
            task = self.client.request("GET", f"{run.path}/taskInstances/{alert.task}")
            if task["state"] not in _ENDED:
                return alert
        return None

    def approve(self, run: RunId, task: str) -> None:
        """Answer a task's question. Nothing happens if it has not asked yet, or has its answer."""
        path = f"{run.path}/taskInstances/{task}/-1/hitlDetails"
        self.client.request("PATCH", path, {"chosen_options": ["Approve"]}, allow=(404, 409))

    def links(self, run: RunId, *, report: bool = False, viewer: bool = False) -> dict[str, str]:
        site = run.site(self.link)
        links = {"Report": f"{site}/report.html"} if report else {}
        links |= {"Viewer": f"{site}/view"} if viewer else {}
        return links | {"Airflow": run.link(self.link)}

    def _xcom(self, run: RunId, task: dict[str, Any], key: str) -> Any:
        path = f"{run.path}/taskInstances/{task['task_id']}/xcomEntries/{key}"
        entry = self.client.request("GET", f"{path}?map_index={task['map_index']}", allow=(404,))
        return entry and entry["value"]
