"""The commands on runs: start, status, cancel, approve and links."""

from collections.abc import Callable
from dataclasses import dataclass

from wiremill.engine.folder.run_folder import RECORD, RunFolder
from wiremill.engine.lease import live_claims
from wiremill.engine.plan import in_use
from wiremill.errors import WiremillError
from wiremill.service.client import ACTIVE, FROM_SLACK, RunId
from wiremill.slack.chat import Message
from wiremill.slack.commands import ALL, Command
from wiremill.slack.follower import asking, listed, result_links, unapproved
from wiremill.slack.memory import Memory, Thread
from wiremill.slack.replies import Reply
from wiremill.slack.roots import Roots
from wiremill.slack.service import Service
from wiremill.slack.specs import Checked
from wiremill.volumes.store import Store


@dataclass(frozen=True)
class Runs:
    """The commands. `describe` gives what `wiremill status` prints for a folder's URL."""

    service: Service
    memory: Memory
    roots: Roots
    describe: Callable[[str], str]

    def start(self, checked: Checked, thread: Thread, message: Message) -> Reply:
        """Start a run. It is named after the message, so Airflow too would refuse a second one."""
        folder = RunFolder.at(checked.conf["output"])
        require_free(thread)
        if rivals := live_claims(folder.leases):
            raise in_use(folder, rivals[0])
        if other := self._following(folder):
            raise WiremillError(f"output {folder.store} is in use by the run {other.owner}")
        run = RunId(checked.dag, FROM_SLACK + message.name)
        thread.follow(run, folder.store.url)
        self.memory.save(thread)  # first, so that no run is ever without its thread
        self.service.client.trigger(run.dag, checked.conf, run.run)
        text = f"Running it as {run.owner}. Its alerts will come in this thread."
        return Reply(text, checked.text, self.service.links(run))

    def status(self, command: Command, thread: Thread) -> Reply:
        if not (command.place or thread.owner):
            here = [other for other in self.memory.following() if other.channel == thread.channel]
            rows = "\n".join(f"{Store(other.output)}  {other.owner}" for other in here)
            return Reply(f"Runs under way in this channel: {len(here) or 'none'}.", rows)
        folder, run = self._named(command, thread)
        if run and folder.last_run() != run.owner:
            state = self.service.client.state(run)
            if state in ACTIVE:
                return Reply(f"{run.owner} is {state}, and has not begun its first stage.")
        table = self.describe(folder.store.url)
        active = run and self.service.client.state(run) in ACTIVE
        question = self.service.question(run) if run and active else None
        if question:
            waiting = asking(question)
            return Reply(waiting.text, f"{waiting.table}\n\n{table}")
        return Reply(str(folder.store), table)

    def cancel(self, command: Command, thread: Thread, user: str) -> Reply:
        run, follower = self._under_way(command, thread)
        self.service.client.cancel(run, f"the run was cancelled from Slack by {user}")
        if follower is None:
            self._adopt(command, thread)
        return Reply(f"Cancelling {run.owner}.")

    def approve(self, command: Command, thread: Thread) -> Reply:
        run, follower = self._under_way(command, thread)
        if not (question := self.service.question(run)):
            raise WiremillError(f"{run.owner} is not waiting for an approval")
        if not command.sections:
            return asking(question)
        if stray := [z for z in command.sections if z not in (*question.sections, ALL)]:
            raise WiremillError(
                f"the run does not wait for section {stray[0]}, but for {listed(question.sections)}"
            )
        if not (follower := follower or self._adopt(command, thread)):
            raise WiremillError("this thread follows another run; approve in a new message")
        chosen = [z for z in question.sections if z in command.sections or ALL in command.sections]
        earlier = follower.approved.get(question.task, ())
        follower.approved[question.task] = sorted({*earlier, *chosen})
        self.memory.save(follower)
        if left := unapproved(question, follower):
            return Reply(f"Approved {listed(chosen)}. The run still waits for {listed(left)}.")
        self.service.approve(run, question.task)
        return Reply(f"Approved {listed(chosen)}. The run goes on.")

    def links(self, command: Command, thread: Thread) -> Reply:
        folder, run = self._named(command, thread)
        if not (run and self.service.client.state(run)):
            raise WiremillError(
                f"{folder.store} was not made on this Airflow; open it with `wiremill view`"
            )
        return Reply(str(folder.store), links=result_links(self.service, run, folder))

    def _following(self, folder: RunFolder) -> Thread | None:
        """The thread that follows the run in `folder`, if one does."""
        threads = self.memory.following()
        return next((thread for thread in threads if thread.output == folder.store.url), None)

    def _named(self, command: Command, thread: Thread) -> tuple[RunFolder, RunId | None]:
        """The folder that a command means, and its last run if that was one of Airflow's."""
        if not command.place:
            if not thread.owner:
                raise WiremillError(f"send `{command.verb}` in a run's thread, or add its folder")
            return RunFolder.at(thread.output), thread.run
        folder = RunFolder(self.roots.locate(command.place))
        self.roots.require((folder.store / RECORD).url)
        follower = self._following(folder)
        owner = follower.owner if follower else folder.require()["run"]
        return folder, RunId.of(owner) if "/" in owner else None

    def _under_way(self, command: Command, thread: Thread) -> tuple[RunId, Thread | None]:
        """The active run that a command means, and the thread that follows it, if one does."""
        folder, run = self._named(command, thread)
        if not (run and self.service.client.state(run) in ACTIVE):
            raise WiremillError(f"no run of this Airflow is writing {folder.store}")
        return run, next((other for other in self.memory.following() if other.run == run), None)

    def _adopt(self, command: Command, thread: Thread) -> Thread | None:
        """Follow a run that was started elsewhere, from here on, unless the thread has one."""
        folder, run = self._named(command, thread)
        if thread.following or not run:
            return None
        told = [alert.task for alert in self.service.alerts(run)]
        thread.follow(run, folder.store.url)
        thread.told = told
        self.memory.save(thread)
        return thread


def require_free(thread: Thread) -> None:
    if thread.following:
        raise WiremillError("this thread's run is under way; cancel it, or begin a new thread")
