"""A wave that stands between very many files and the tasks that need them all."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import chain

from wiremill.engine.stage import Wave
from wiremill.volumes.rows import concatenate
from wiremill.volumes.store import Arrays, Store

FAN_IN = 1024  # the most files that a reader takes without a wave in between
_SECONDS_PER_FILE = 0.01


def _everything(reader: int) -> slice:
    return slice(None)


@dataclass(frozen=True)
class Gather:
    """Brings `count` parts to one task, or a `share` of them to each of several `readers`.

    If the first share, which is the largest, has over `FAN_IN` parts, the tasks of `wave` each
    `combine` a run of them. Those tasks and the readers then read its square root: 5,500 files of
    30 million. `read` gives a part, or {} if it has nothing. `combine` must be associative.
    Workers get the wave by pickle, so none of the functions may be a lambda or a local one.
    """

    scratch: Store
    wave: str
    count: int
    read: Callable[[int], Arrays]
    combine: Callable[[Iterable[Arrays]], Arrays] = concatenate
    readers: int = 1
    share: Callable[[int], slice] = _everything

    @property
    def group(self) -> int:
        """How many parts a task of the wave combines; 1 if there is no need."""
        most = len(self._share(0))
        return math.isqrt(most - 1) + 1 if most > FAN_IN else 1

    @property
    def files(self) -> int:
        """The most files that a reader reads."""
        return len(self._share(0)[:: self.group])

    def waves(self, part_bytes: float) -> list[Wave]:
        """The wave between parts and readers, if any."""
        memory, seconds = 2e8 + 4 * part_bytes * self.group, _SECONDS_PER_FILE * self.group
        count = self.readers * self.files
        wave = Wave(self.wave, count, self.run, memory, seconds, reads=self.group)
        return [wave] if self.group > 1 else []

    def parts_of(self, index: int) -> range:
        """The parts that a task of the wave combines."""
        reader, place = divmod(index, self.files)
        return self._share(reader)[place * self.group :][: self.group]

    def run(self, index: int) -> None:
        combined = self._combined(self.read, self.parts_of(index))
        self.scratch.put_arrays(f"{self.wave}/{index}", combined)

    def receive(self, reader: int = 0) -> Arrays:
        """A reader's parts, combined in their order; {} if none has anything."""
        if self.group == 1:
            return self._combined(self.read, self._share(reader))
        tasks = range(reader * self.files, (reader + 1) * self.files)
        return self._combined(lambda index: self.scratch.get_arrays(f"{self.wave}/{index}"), tasks)

    def _share(self, reader: int) -> range:
        return range(self.count)[self.share(reader)]

    def _combined(self, read: Callable[[int], Arrays], numbers: range) -> Arrays:
        parts = filter(None, map(read, numbers))
        return self.combine(chain([first], parts)) if (first := next(parts, None)) else {}
