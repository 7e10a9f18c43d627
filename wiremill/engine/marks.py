"""What a wave has done, kept in storage: done marks, failures and times."""

from __future__ import annotations

import re
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import groupby, islice, pairwise
from typing import Any

from wiremill.engine.stage import WORK, Stage, Wave, work_folder
from wiremill.errors import DamagedFileError, WiremillError, summarise
from wiremill.volumes.store import Store

BLOCK = 1000  # marks to a folder, so that a batch lists little more than its own


@dataclass(frozen=True)
class Failure:
    """A failed task, with the place of its `log` and the URL of any `damaged` file that it met."""

    task: str
    error: str
    log: str
    damaged: str | None = None

    def __str__(self) -> str:
        return f"{self.task} failed: {self.error}\nLog: {self.log}"


@dataclass(frozen=True)
class Marks:
    """The done marks of a wave's `count` tasks, each written after all else that its task writes.

    A wave whose marks are all there is sealed with one file. `label` is `STAGE/WAVE`.
    """

    store: Store
    label: str
    count: int

    @classmethod
    def of(cls, stage: Stage, wave: Wave) -> Marks:
        return cls.at(stage.output, stage.name, stage.fingerprint, wave.name, wave.count)

    @classmethod
    def at(cls, output: Store, stage: str, fingerprint: str, wave: str, count: int) -> Marks:
        store = work_folder(output, stage, fingerprint) / "waves" / wave
        return cls(store, f"{stage}/{wave}", count)

    def mark(self, *indices: int) -> None:
        """Mark tasks as done. Consecutive ones share a file, named `FIRST-LAST`."""
        ranked = enumerate(sorted(indices))
        for _, run in groupby(ranked, lambda pair: (pair[1] - pair[0], pair[1] // BLOCK)):
            first, *rest = (index for _, index in run)
            name = f"{first}-{rest[-1]}" if rest else first
            self.store.put(f"done/{first // BLOCK}/{name}", b"done")

    def unmark(self, index: int) -> None:
        self.store.delete("sealed.json")
        block = self.store / "done" / str(index // BLOCK)
        for name in [name for name in block.names() if index in _tasks(name)]:
            self.mark(*(other for other in _tasks(name) if other != index))
            block.delete_files([name])

    def pending(self, span: range) -> Iterator[int]:
        """The tasks of `span` that are not done."""
        if self.sealed():
            return
        for block in range(span.start // BLOCK, -(-span.stop // BLOCK)):
            done = _marked((self.store / "done" / str(block)).names())
            indices = range(max(span.start, block * BLOCK), min(span.stop, (block + 1) * BLOCK))
            yield from (index for index in indices if index not in done)

    def cut(self, left: int, parts: int) -> list[range]:
        """Spans that share out the `left` unfinished tasks evenly."""
        firsts = {left * part // parts for part in range(parts)}
        starts = sorted(firsts)
        if left < self.count:
            pending = enumerate(self.pending(range(self.count)))
            starts = [index for rank, index in pending if rank in firsts]
        return [range(*ends) for ends in pairwise([*starts, self.count])]

    def is_done(self, index: int) -> bool:
        return index not in self.pending(range(index, index + 1))

    def done(self) -> int:
        if self.sealed():
            return self.count
        blocks = groupby((self.store / "done").names(), lambda name: name.partition("/")[0])
        return sum(len(_marked(names)) for _, names in blocks)

    def begin(self) -> int:
        """Start the clock, and return how many tasks are left."""
        done = self.done()
        if done < self.count:
            self.store.put_json("begun.json", {"time": time.time(), "done": done})
        return self.count - done

    def begun(self) -> dict[str, Any] | None:
        """The `time` at which the wave last began, and how many tasks were `done` by then."""
        return self._record("begun.json")

    def seal(self) -> None:
        if self.sealed():
            return
        if (done := self.done()) < self.count:
            raise WiremillError(f"only {done} of the {self.count} tasks of {self.label} are done")
        now = time.time()
        begun = self.begun() or {"time": now}
        self.store.put_json("sealed.json", {"seconds": round(now - begun["time"], 2)})

    def sealed(self) -> dict[str, Any] | None:
        """The `seconds` that the wave took, if it is sealed."""
        return self._record("sealed.json")

    def fail(self, index: int, error: BaseException, place: str = "") -> Failure:
        """Record a task's failure. A disk that is full must not hide the error itself."""
        log = self.store / "failures" / f"{index}.log"
        damaged = error.url if isinstance(error, DamagedFileError) else None
        ours = damaged and damaged.startswith(self.store.url.rpartition(WORK)[0])
        message = summarise(error) + ("; run the spec again to remake it" if ours else "")
        failure = Failure(f"{self.label} task {index}{place}", message, str(log), damaged)
        try:
            self.store.put(
                f"failures/{index}.log", "".join(traceback.format_exception(error)).encode()
            )
            self.store.put_json(f"failures/{index}.json", vars(failure))
        except OSError as cause:
            return Failure(failure.task, failure.error, f"could not be written ({cause.strerror})")
        return failure

    def failures(self, limit: int = 20) -> list[Failure]:
        """The failures of tasks that no retry has mended."""
        names = [name for name in (self.store / "failures").names() if name.endswith(".json")]
        indices = sorted(int(name.removesuffix(".json")) for name in names)
        unmended = (index for index in indices if not self.is_done(index))
        found = []
        for index in islice(unmended, limit):
            if record := self._record(f"failures/{index}.json"):
                log = self.store / "failures" / f"{index}.log"  # the folder may have moved since
                found.append(Failure(**record | {"log": str(log)}))
        return found

    def forget_failures(self) -> None:
        self.store.delete("failures")

    def _record(self, name: str) -> dict[str, Any] | None:
        with suppress(WiremillError):  # a power cut left it half-written
            return self.store.get_json(name)
        return None


def _tasks(mark: str) -> range:
    """The tasks that a mark's file stands for; none, if a file manager left it there."""
    ends = re.fullmatch(r"(?:\d+/)?(\d+)(?:-(\d+))?", mark)
    return range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)


def _marked(marks: Iterable[str]) -> set[int]:
    return {index for mark in marks for index in _tasks(mark)}
