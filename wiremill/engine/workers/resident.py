"""A process that waits for its next caller, so that imports and loaded models outlast a task.

It serves one caller at a time, and listens only in between, on a socket in a folder that no other
user can enter. A caller that finds nobody there starts a new process.
"""

import hashlib
import json
import os
import select
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from wiremill.engine.private import private_folder

_PATIENCE = 120  # seconds without a caller, after which it gives its memory back
_GREETING_SECONDS = 15


def address_for(command: Sequence[str], purpose: object) -> Path:
    """A socket's path, which callers share only if they would start the same process."""
    environment = sorted(item for item in os.environ.items() if "AIRFLOW" not in item[0])
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    facts = json.dumps([command, purpose, environment, cores, socket.gethostname()])
    name = hashlib.sha256(facts.encode()).hexdigest()[:16]
    return Path(tempfile.gettempdir(), f"wiremill-{os.getuid()}", name)


@dataclass(frozen=True)
class Call:
    """A connection to a resident process, and the `output` pipe of it and of its children."""

    line: socket.socket
    output: int
    pid: int

    @classmethod
    def to(cls, address: Path, command: Sequence[str]) -> Self:
        """Connect to the process at `address`, or else start one.

        `command` gets the address, and the descriptors of its first caller and of its output.
        """
        with suppress(OSError, ValueError), socket.socket(socket.AF_UNIX) as line:
            private_folder(address.parent)
            line.settimeout(_GREETING_SECONDS)
            line.connect(str(address))
            pid, (output,), *_ = socket.recv_fds(line, 20, 1)
            line.settimeout(None)
            return cls(line.dup(), output, int(pid))
        (line, far), (output, printing) = socket.socketpair(), os.pipe()
        with far, open(printing, "wb") as pipe:
            process = subprocess.Popen(
                [*command, str(address), str(far.fileno()), str(output)],
                stdin=subprocess.DEVNULL,
                stdout=pipe,
                stderr=pipe,
                pass_fds=(far.fileno(), output),
                process_group=0,
            )
        return cls(line, output, process.pid)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind:
            self.kill()
        self.line.close()
        os.close(self.output)

    def kill(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self.pid, signal.SIGKILL)

    def ask(self, order: str, on_wait: Callable[[], None], seconds: float) -> str:
        """The line that answers `order`, or nothing if the process died.

        Meanwhile this prints what the process prints, and calls `on_wait` every so many `seconds`.
        """
        with suppress(ConnectionError):
            self.line.sendall(order.encode())
            due = time.monotonic() + seconds
            while not select.select([self.line], [], [], 0)[0]:
                select.select([self.line.fileno(), self.output], [], [], seconds)
                self._relay()
                if time.monotonic() >= due:
                    on_wait()
                    due = time.monotonic() + seconds
            self._relay()
            return self.line.makefile().readline()
        self._relay()
        return ""

    def _relay(self) -> None:
        while select.select([self.output], [], [], 0)[0] and (text := os.read(self.output, 65536)):
            print(text.decode(errors="replace"), end="")


def next_caller(
    address: Path, output: int, wanted: Callable[[], bool], pause: float
) -> socket.socket | None:
    """Wait for a caller while `wanted` holds, which is asked after each `pause` of seconds."""
    deadline = time.monotonic() + _PATIENCE
    with suppress(OSError), socket.socket(socket.AF_UNIX) as door:
        private_folder(address.parent)
        address.unlink(missing_ok=True)
        door.bind(str(address))
        try:
            door.listen()
            while not select.select([door], [], [], pause)[0]:
                if time.monotonic() > deadline or not wanted():
                    return None
            caller = door.accept()[0]
        finally:
            address.unlink(missing_ok=True)
        socket.send_fds(caller, [str(os.getpid()).encode()], [output])
        return caller
    return None
