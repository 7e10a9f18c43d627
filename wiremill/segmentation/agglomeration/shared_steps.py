"""Steps within one wave, for work that only shows on the way how many steps it takes.

A step has a file for each of its pieces. Every task of the wave makes whichever pieces are missing
when it needs them, so none waits for another and one alone could do it all. Many tasks share the
work, as each begins with a piece of its piece and then picks at random. A piece must come out the
same whoever makes it.
"""

from __future__ import annotations

import math
import random
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from wiremill.errors import DamagedFileError
from wiremill.volumes.rows import Tables, concatenate, flatten, unflatten
from wiremill.volumes.store import Store

_LONGEST_WAIT, _MOST_TASKS = 3.0, 10_000  # the former in seconds


@dataclass(frozen=True)
class Step:
    """A step of `count` pieces. `make` gives one's sections, from those of the step `before`."""

    folder: Store
    count: int
    make: Callable[[int], Sequence[Tables]]
    before: Step | None = None

    def complete(self, task: int) -> None:
        if self.before and self._missing():
            self.before.complete(task)
        while missing := self._missing():
            piece = task % self.count if task % self.count in missing else random.choice(missing)
            sections = self.make(piece)
            if piece != task and self.folder.url.startswith("gs:"):
                _let_another_be_first()
            if self.folder.get(str(piece), (0, 1)) is None:
                self._store(piece, sections)

    def read(self, piece: int, section: int) -> Tables:
        """One section of a piece. A piece that is damaged or gone is made again."""
        try:
            return unflatten(self.folder.get_section(str(piece), section))
        except DamagedFileError:
            self._store(piece, self.make(piece))
            return unflatten(self.folder.get_section(str(piece), section))

    def joined(self, section: int) -> Tables:
        """One section of every piece, with its tables concatenated."""
        pieces = [self.read(piece, section) for piece in range(self.count)]
        return {name: concatenate(piece.pop(name) for piece in pieces) for name in list(pieces[0])}

    def _store(self, piece: int, sections: Sequence[Tables]) -> None:
        self.folder.put_sections(str(piece), [flatten(tables) for tables in sections])

    def _missing(self) -> list[int]:
        made = set(self.folder.names())
        return [piece for piece in range(self.count) if str(piece) not in made]


def _let_another_be_first() -> None:
    """Cloud Storage takes one write a second to a file, and all tasks may have made this one.

    Short waits are exponentially rare, so the first task is well ahead, however many there are.
    """
    time.sleep(_LONGEST_WAIT * math.log(random.uniform(1, _MOST_TASKS), _MOST_TASKS))
