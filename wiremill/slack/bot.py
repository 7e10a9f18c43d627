"""Take messages, decide who may do what, and answer in their threads."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

from wiremill.errors import WiremillError, summarise
from wiremill.pipeline.planning import REDO
from wiremill.slack.chat import Chat, Message
from wiremill.slack.commands import HELP, Command
from wiremill.slack.follower import Follower
from wiremill.slack.memory import Thread
from wiremill.slack.replies import Reply
from wiremill.slack.runs import Runs, require_free
from wiremill.slack.settings import BotSettings
from wiremill.slack.specs import Checked, Draft

log = logging.getLogger(__name__)
LOOK_SECONDS = 3.0
_FOR_ALL = ("help", "status", "links")
_RESTARTED = "I was stopped before I could answer. Send `status`, or your command again."
_Outcome = tuple[Draft, Checked] | Exception


class Bot:
    """Answers commands and follows runs, both in one Python thread, so that they need no locks.

    `check` takes the keys of a spec. It can take minutes, so checks run aside, one at a time.
    """

    def __init__(
        self,
        settings: BotSettings,
        chat: Chat,
        runs: Runs,
        check: Callable[[dict[str, Any]], Checked],
    ) -> None:
        self._settings, self._chat, self._runs, self._check = settings, chat, runs, check
        self._memory, self._roots = runs.memory, runs.roots
        self._follower = Follower(chat, runs.service, runs.memory)
        self._jobs = SimpleQueue[Callable[[], None]]()
        self.stopped = False
        self._checking = threading.Lock()
        self._pending = dict[tuple[str, str], Message]()  # by thread: whose spec is being checked

    @contextmanager
    def connected(self) -> Iterator[None]:
        unanswered = self._memory.take_unanswered()
        with self._chat.listening(self._receive):
            for thread in unanswered:
                self._say(thread.channel, thread.stamp, Reply(_RESTARTED))
            yield

    def work(self) -> None:
        """Look at the runs, and then answer messages until the next look is due."""
        self._follower.look()
        deadline = time.monotonic() + LOOK_SECONDS
        with suppress(Empty):
            while not self.stopped and (left := deadline - time.monotonic()) > 0:
                self._jobs.get(timeout=left)()

    def stop(self) -> None:
        """Have `work` return between two messages. A signal's handler may call this."""
        self.stopped = True
        self._jobs.put(lambda: None)

    def _receive(self, message: Message) -> None:
        if self._memory.admit(message):
            self._jobs.put(partial(self._do, message, lambda: self._answer(message)))

    def _do(self, message: Message, job: Callable[[], Reply | None]) -> None:
        """Do a job, and post its reply or its error. With no reply, a later job answers."""
        try:
            reply = job()
        except (WiremillError, OSError) as error:
            reply = Reply(f"Error: {error}")
        except Exception as error:  # unforeseen, so nobody knows what its text may quote
            log.exception("A command failed")
            reply = Reply(f"Error: that failed with {type(error).__name__}; see the bot's log")
        if reply:
            self._say(message.channel, message.thread, reply)
            self._memory.answered(message)

    def _say(self, channel: str, thread: str, reply: Reply) -> None:
        try:
            self._chat.post(channel, thread, reply)
        except Exception as error:  # the runs must still be followed
            log.warning("Cannot answer in %s: %s", channel, summarise(error))

    def _answer(self, message: Message) -> Reply | None:
        if message.channel not in self._settings.channels:
            raise WiremillError(f"this channel, {message.channel}, is not among my `channels`")
        if message.edited:
            return Reply("An edit starts nothing. Send the command as a new message.")
        command = Command.parse(message.text, self._chat.user)
        if command.verb not in _FOR_ALL and message.user not in self._settings.users:
            raise WiremillError(f"you, {message.user}, are not among my `users`")
        log.info("%s in %s: %s", message.user, message.channel, command.verb)
        thread = self._memory.thread(message.channel, message.thread)
        match command.verb:
            case "check" | "run":
                self._begin_check(command, thread, message)
                return None
            case "status":
                return self._runs.status(command, thread)
            case "cancel":
                return self._cancel(command, thread, message)
            case "approve":
                return self._runs.approve(command, thread)
            case "links":
                return self._runs.links(command, thread)
        return Reply(f"Begin with my name. Specs may use {self._roots}.", HELP)

    def _cancel(self, command: Command, thread: Thread, message: Message) -> Reply:
        means_check = not (command.place or thread.following)
        if means_check and (pending := self._pending.pop((thread.channel, thread.stamp), None)):
            self._memory.answered(pending)
            return Reply("Cancelled before it began.")
        return self._runs.cancel(command, thread, message.user)

    def _begin_check(self, command: Command, thread: Thread, message: Message) -> None:
        given = len(message.files) + bool(command.place)
        if given > 1:
            raise WiremillError("give one spec: either one attached file, or one path")
        if (thread.channel, thread.stamp) in self._pending:
            raise WiremillError("I am still checking this thread's spec")
        if not (given or thread.keys):
            raise WiremillError(
                f"attach a spec, or give its path, as in `{command.verb} spec.yaml`"
            )
        if command.verb == "run":
            require_free(thread)
        if given:  # however its check ends, a later `run` must not start the spec before it
            thread.keys = None
            self._memory.save(thread)
        self._pending[thread.channel, thread.stamp] = message
        self._say(thread.channel, thread.stamp, Reply("Checking the spec ..."))
        base = Path(thread.base) if thread.base else None
        earlier = Draft(thread.keys or {}, base, origin=thread.origin)
        check = partial(self._check_aside, command, message, earlier)
        threading.Thread(target=check, daemon=True).start()

    def _check_aside(self, command: Command, message: Message, draft: Draft) -> None:
        outcome: _Outcome
        try:
            with self._checking:
                if message.files:
                    draft = Draft.attached(*self._chat.download(message.files[0]), self._roots)
                elif command.place:
                    draft = Draft.named(command.place, self._roots)
                draft.check_current()
                draft = draft.confined(command.overrides, self._roots)
                checked = self._check(draft.keys | {REDO: command.redo})
                outcome = draft, checked.warning_of(draft.warnings)
        except Exception as error:
            outcome = error
        conclude = partial(self._conclude, command, message, outcome)
        self._jobs.put(partial(self._do, message, conclude))

    def _conclude(self, command: Command, message: Message, outcome: _Outcome) -> Reply | None:
        if self._pending.get((message.channel, message.thread)) is not message:  # cancelled
            return None
        del self._pending[message.channel, message.thread]
        thread = self._memory.thread(message.channel, message.thread)
        if isinstance(outcome, Exception):
            raise outcome
        draft, checked = outcome
        thread.keys, thread.base = draft.keys, str(draft.base) if draft.base else None
        thread.origin = draft.origin
        self._memory.save(thread)
        again = "".join(f" --redo {key}" for key in command.redo)
        if checked.refusal:
            return Reply(f"Not started: {checked.refusal}{again}", checked.text)
        if command.verb == "run":
            return self._runs.start(checked, thread, message)
        text = f"The spec is valid. Send `run{again}` in this thread to start it."
        return Reply(text, checked.text)
