"""Bring each run's alerts to its thread."""

import logging
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import Lease
from wiremill.errors import WiremillError, summarise
from wiremill.review.report.report_stage import REPORT
from wiremill.service.client import ACTIVE, RunId
from wiremill.slack.chat import Chat
from wiremill.slack.memory import Memory, Thread
from wiremill.slack.replies import Reply
from wiremill.slack.service import Alert, Service

log = logging.getLogger(__name__)
_LOOKS = 12  # at a run's last task, for each look at the whole run, which is costly
_FAILURE = "a failure"  # stands among the tasks that were told


class Follower:
    """Posts alerts. One counts as told only once Slack has it, so an outage loses none."""

    def __init__(self, chat: Chat, service: Service, memory: Memory) -> None:
        self._chat, self._service, self._memory = chat, service, memory
        self._looks = Counter[str]()

    def look(self) -> None:
        for thread in self._memory.following():
            try:
                self._look_at(thread)
            except Exception as error:  # the next look tries again
                log.warning("Cannot follow %s: %s", thread.owner, summarise(error))

    def _look_at(self, thread: Thread) -> None:
        run, client = thread.run, self._service.client
        due = self._looks[run.owner] % _LOOKS == 0 or client.is_closing(run)
        self._looks[run.owner] += 1
        state = client.state(run) if due else "running"  # first, so that no alert comes after it
        alerts = self._service.alerts(run, thread.told) if state else []
        if done := [alert for alert in alerts if alert.event in ("started", "stage_done")]:
            progress = Reply("\n".join(map(_sentence, done)))
            self._tell(thread, progress, *(alert.task for alert in done))
        if state not in ACTIVE:
            self._end(thread, state, alerts)
            return
        for alert in (alert for alert in alerts if alert.event == "waiting"):
            self._tell(thread, asking(alert), alert.task)
        if _FAILURE not in thread.told and (error := self._service.first_failure(run)):
            text = f"A task has failed, and the run will end once the others have: {error}"
            self._tell(thread, Reply(text, links=self._service.links(run)), _FAILURE)
        # Airflow asks again if an answer comes before its scheduler has seen the task pause.
        question = self._service.question(run) if thread.approved else None
        if question and question.task in thread.approved and not unapproved(question, thread):
            self._service.approve(run, question.task)

    def _end(self, thread: Thread, state: str | None, alerts: list[Alert]) -> None:
        run, folder = thread.run, RunFolder.at(thread.output)
        if state is None:
            reply = Reply(f"Airflow has no run {run.owner}. Send `run` to start it again.")
        elif state == "success":
            endings = (_sentence(alert) for alert in alerts if alert.event == "finished")
            reply = Reply(
                next(endings, "Finished."), links=result_links(self._service, run, folder)
            )
        else:
            error = self._service.client.error(run) or "the run was cancelled, or Airflow stopped"
            text = (
                f"Stopped: {error}\nFinished tasks are kept, and the next run goes on from there."
            )
            reply = Reply(text, links=self._service.links(run))
            with suppress(OSError):  # in case its last task did not run
                Lease(folder.leases, run.owner).release_shared()
        self._chat.post(thread.channel, thread.stamp, reply)
        thread.following = False
        self._memory.save(thread)

    def _tell(self, thread: Thread, reply: Reply, *tasks: str) -> None:
        self._chat.post(thread.channel, thread.stamp, reply)
        thread.told += tasks
        self._memory.save(thread)


def result_links(service: Service, run: RunId, folder: RunFolder) -> dict[str, str]:
    """Links to those pages of a run that have something to show."""
    with suppress(WiremillError, OSError):
        return service.links(run, report=folder.has(REPORT), viewer=bool(folder.layer_names()))
    return service.links(run)


def asking(question: Alert) -> Reply:
    text = (
        f"The run waits, as these sections failed their checks: {listed(question.sections)}.\n"
        "Send `approve` with their numbers or with `all`, or send `cancel`."
    )
    return Reply(text, "\n".join(question.problems))


def unapproved(question: Alert, thread: Thread) -> list[int]:
    return sorted({*question.sections} - {*thread.approved.get(question.task, ())})


def listed(sections: Iterable[int]) -> str:
    return ", ".join(map(str, sections))


def _sentence(alert: Alert) -> str:
    """An alert's text as a sentence. A stage's name at its start keeps its spelling."""
    text = alert.text if alert.event == "stage_done" else alert.text[0].upper() + alert.text[1:]
    return f"{text.rstrip('.')}."
