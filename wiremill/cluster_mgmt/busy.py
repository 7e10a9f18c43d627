"""Which machines are at work. A mark's name says all, so one listing reads a thousand of them."""

import re
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import quote, unquote

from wiremill.engine.lease import repeating
from wiremill.volumes.store import Store

PATIENCE = 300  # seconds after which a mark has lapsed
_NAME = re.compile(r"(.+)@\w+-(\d+)")  # the machine, the mark, and when it was made


@contextmanager
def marked_busy(store: Store, machine: str) -> Iterator[None]:
    """Keep a fresh mark for `machine` while the block runs."""
    names = list[str]()

    def renew() -> None:
        names.append(f"{quote(machine, safe='')}@{uuid.uuid4().hex}-{time.time():.0f}")
        store.put(names[-1], b"busy")
        while len(names) > 1:
            store.delete_files([names.pop(0)])

    renew()
    try:
        with repeating(renew, PATIENCE / 5):
            yield
    finally:
        store.delete_files(names)


def busy_machines(store: Store) -> set[str]:
    """The names of the machines at work. Lapsed marks, as of preempted machines, are deleted."""
    marks, oldest = {name: _NAME.fullmatch(name) for name in store.names()}, time.time() - PATIENCE
    live = {name: mark[1] for name, mark in marks.items() if mark and int(mark[2]) > oldest}
    store.delete_files(marks.keys() - live.keys())
    return set(map(unquote, live.values()))
