"""The first and the last task of a run."""

import json
import os
import pkgutil
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from airflow.sdk import Context, SkipMixin

from wiremill.engine.folder.run_folder import can_finish, is_done
from wiremill.engine.marks import Marks
from wiremill.engine.workers.batch import Ticket
from wiremill.errors import WiremillError, summarise
from wiremill.operators.alerts import alert
from wiremill.operators.links import ReportLink, ViewerLink
from wiremill.operators.run import TICKET_KEY, Run, WiremillOperator, service_url
from wiremill.review.evaluation.scoring import SCORES
from wiremill.service.client import ERROR_KEY, FIRST_TASK
from wiremill.service.home import Home
from wiremill.service.login_node import queues_of, require_own_queues

Resolver = Callable[[Mapping[str, Any]], dict[str, Any]]
_CANCELLED = "the run was cancelled, or a task was lost with no retry left"


class OpenRun(WiremillOperator, SkipMixin):
    """Check the spec, take the output folder, and skip in one go all that the run has no need of.

    `resolve` turns the run's conf into a request, and `planner` names the function that plans it.
    `waves` gives the ids of each wave's tasks, by stage.
    """

    def __init__(
        self,
        *,
        resolve: Resolver,
        planner: str,
        waves: dict[str, dict[str, list[str]]],
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.resolve, self.planner, self.waves = resolve, planner, waves

    def work(self, context: Context) -> None:
        conf = dict(context["dag_run"].conf or {})
        workers = conf.pop("workers", None)
        plan = pkgutil.resolve_name(self.planner)(self.resolve(conf), False)
        details = {"service": service_url(), "started": time.time()}
        if (home := Home.of_service()).has_cluster:
            details["home"] = str(home.path)
        process = json.loads(os.environ.get("WIREMILL_SERVICE", "null"))
        owner = self.run_id(context).owner
        run = Run(Ticket(self.planner, dict(plan.spec), owner, process, details, workers))
        if foreign := [stage.name for stage in plan.stages if stage.name not in self.waves]:
            raise WiremillError(f"the DAG {self.dag_id} cannot run {foreign[0]}; use reconstruct")
        run.cluster.runs()  # a faulty cluster file should stop the run before it changes anything
        require_own_queues(queues_of(plan))
        plan.open(run.lease)
        context["ti"].xcom_push(TICKET_KEY, asdict(run.ticket))

        for note in plan.notes:
            self.log.info(note)
        tasks = {s.name: sum(w.count for w in s.waves()) for s in plan.stages if not is_done(s)}
        listed = ", ".join(f"{name} ({count:,} tasks)" for name, count in tasks.items())
        run.tell("started", f"started: {listed or 'everything is already done'}", plan=tasks)
        used = {(name, wave.name) for name in tasks for wave in plan.stage(name).waves()}
        unused = [
            self.dag.get_task(task)
            for stage, waves in self.waves.items()
            for wave in _skippable([*waves], {wave for name, wave in used if name == stage})
            for task in waves[wave]
        ]
        self.skip(context["ti"], unused)

    def failed(self, context: Context, message: str) -> None:
        """The run's last task sends the alert."""


def _skippable(slots: list[str], used: set[str]) -> list[str]:
    """The waves among a stage's `slots` that can be skipped at the start, given the `used` ones.

    A skipped node would let the next one start early, so those before a used one find out for
    themselves that they have no work. A stage's last wave waits for all the others, and later
    stages wait for that one, so it goes only with its whole stage.
    """
    last = max((n for n, wave in enumerate(slots[:-1]) if wave in used), default=0)
    return slots[last + 1 : -1] if used else slots


class CloseRun(WiremillOperator):
    """Give back all machines, and decide from the done marks alone whether the run succeeded.

    Left to itself, Airflow ends a run that was marked failed as a success once its teardowns ran.
    """

    operator_extra_links = (ReportLink(), ViewerLink())

    def work(self, context: Context) -> dict[str, Any]:
        if not context["ti"].xcom_pull(FIRST_TASK, key=TICKET_KEY):
            raise WiremillError(self._reported(context) or _CANCELLED)
        run = Run.of(context)
        hours = round(run.cluster.machine_hours(run.ticket.owner), 4)
        try:
            run.cluster.forget(run.ticket.owner)
        except WiremillError as problem:
            self.log.warning("The watchdog will have to stop the machines: %s", problem)
        try:
            run.lease.require()
            run.plan.check_unchanged()
            error = None if all(map(can_finish, run.plan.stages)) else self._cause(context, run)
        except WiremillError as problem:
            error = self._reported(context) or summarise(problem)
        if not error:
            return self._succeed(run, hours)
        if run.lease.held():
            with suppress(OSError):  # a full disk must not keep the folder locked
                run.ticket.folder.close(error, machine_hours=hours)
        run.lease.release_shared()
        raise WiremillError(error)

    def failed(self, context: Context, message: str) -> None:
        if context["ti"].xcom_pull(FIRST_TASK, key=TICKET_KEY):
            Run.of(context).tell_failure(message, last_word=True)
        else:
            text = f"{self.dag_id} did not start: {message}"
            alert(self.run_id(context), "failed", text, context["ti"].log_url, error=message)

    def _succeed(self, run: Run, hours: float) -> dict[str, Any]:
        for stage in run.plan.stages:
            run.plan.finish(stage)
        scored = SCORES in run.plan.results()
        scores = run.plan.folder.store.get_json(SCORES) if scored else None
        run.plan.folder.close(machine_hours=hours)
        run.lease.release_shared()
        text = f"finished in {(time.time() - run.ticket.details['started']) / 60:.1f} min"
        text += f" and {hours:.3g} machine-hours" if hours else ""
        if scores:
            rand, voi = scores["adapted_rand_error"], scores["voi"]
            text += f"; adapted Rand error {rand:.3f}, VOI {voi:.3f}"
            scores = {key: value for key, value in scores.items() if not key.startswith("worst_")}
        notes = run.plan.notes_on_results()
        text += f"; {len(notes)} notes, the first: {notes[0]}" if notes else ""
        summary = {"machine_hours": hours, "scores": scores}
        run.tell("finished", text, None, **summary)
        return summary

    def _cause(self, context: Context, run: Run) -> str:
        marks = (Marks.of(stage, wave) for stage in run.plan.stages for wave in stage.waves())
        failure = next((failure for wave in marks for failure in wave.failures(1)), None)
        return self._reported(context) or str(failure or _CANCELLED)

    def _reported(self, context: Context) -> str | None:
        """The reason for a cancellation, or else the message of the first task that failed."""
        task = context["ti"]
        if reason := task.xcom_pull(FIRST_TASK, key=ERROR_KEY):
            return str(reason)
        states = task.get_task_states(self.dag_id, run_ids=[task.run_id])[task.run_id]
        for name in [name for name, state in states.items() if state == "failed"][:5]:
            task_id, _, index = name.rpartition("_")
            if name in self.dag.task_dict:
                task_id, index = name, "-1"
            if message := task.xcom_pull(task_id, key=ERROR_KEY, map_indexes=int(index)):
                return str(message)
        return None
