"""What the bot keeps over a restart: the messages that it has seen, and each thread's run."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from threading import Lock
from typing import Any, Self

from wiremill.errors import WiremillError, refuse_newer
from wiremill.service.client import RunId
from wiremill.slack.chat import Message
from wiremill.volumes.store import Store, to_url

FORMAT_VERSION = 1
_REMEMBERED = 7 * 24 * 3600  # seconds, for a message; Slack repeats none after a day


@dataclass
class Thread:
    """A thread in Slack, with its spec and its run.

    `keys`, `base` and `origin` are the `Draft` of its spec, if that has passed its check. `owner`
    names its last run. `told` are the tasks whose alerts were posted, and `approved` has the
    approved sections by the task that asked.
    """

    channel: str
    stamp: str
    keys: dict[str, Any] | None = None
    base: str | None = None
    origin: tuple[str, int] | None = None
    owner: str = ""
    output: str = ""
    following: bool = False
    told: list[str] = field(default_factory=list)
    approved: dict[str, list[int]] = field(default_factory=dict)

    @property
    def run(self) -> RunId:
        return RunId.of(self.owner)

    def follow(self, run: RunId, output: str) -> None:
        self.owner, self.output, self.following = run.owner, output, True
        self.told, self.approved = [], {}


class Memory:
    """The bot's folder. Any Python thread may call `admit`, and only one the rest."""

    def __init__(self, folder: Path) -> None:
        store = Store(to_url(folder))
        self._messages, self._threads, self._lock = store / "messages", store / "threads", Lock()
        threads = (Thread(**_read(self._threads, name)) for name in self._threads.names())
        self._known = {(thread.channel, thread.stamp): thread for thread in threads}

    @classmethod
    @contextmanager
    def held(cls, folder: Path) -> Iterator[Self]:
        """The memory, for this bot alone. Two would each get some of the messages and runs."""
        folder.mkdir(0o700, parents=True, exist_ok=True)
        with (folder / "lock").open("a") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise WiremillError(f"another `wiremill slack` is using {folder}") from None
            yield cls(folder)

    def admit(self, message: Message) -> bool:
        """Note a message, and return whether it is new."""
        with self._lock:
            if self._messages.exists(f"{message.name}.json"):
                return False
            self._note(message.name, message.channel, message.thread, answered=False)
            return True

    def answered(self, message: Message) -> None:
        self._note(message.name, message.channel, message.thread, answered=True)

    def take_unanswered(self) -> list[Thread]:
        """The threads in which the last bot left a message unanswered. Old ones are forgotten."""
        threads = []
        for name in list(self._messages.names()):
            seen = _read(self._messages, name)
            if time.time() - seen["time"] > _REMEMBERED:
                self._messages.delete(name)
            elif not seen["answered"]:
                self._note(Path(name).stem, seen["channel"], seen["thread"], answered=True)
                threads.append(self.thread(seen["channel"], seen["thread"]))
        return threads

    def thread(self, channel: str, stamp: str) -> Thread:
        return self._known.get((channel, stamp)) or Thread(channel, stamp)

    def following(self) -> list[Thread]:
        return [thread for thread in self._known.values() if thread.following]

    def save(self, thread: Thread) -> None:
        _write(self._threads, f"{thread.channel}-{thread.stamp}", asdict(thread))
        self._known[thread.channel, thread.stamp] = thread

    def _note(self, name: str, channel: str, thread: str, answered: bool) -> None:
        seen = {"channel": channel, "thread": thread, "answered": answered, "time": time.time()}
        _write(self._messages, name, seen)


def _write(store: Store, name: str, facts: dict[str, Any]) -> None:
    store.put_json(f"{name}.json", {"format_version": FORMAT_VERSION, **facts}, durable=True)


def _read(store: Store, name: str) -> dict[str, Any]:
    facts: dict[str, Any] = store.get_json(name)
    refuse_newer(store / name, facts.pop("format_version"), FORMAT_VERSION)
    return facts
