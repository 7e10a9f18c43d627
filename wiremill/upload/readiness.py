"""When a tile or a list can be taken as finished.

All times are those for which this process has seen no change. A file's own date may come from
another machine's clock.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field
from time import monotonic

from wiremill.errors import WiremillError
from wiremill.upload.acquisition import Sighting, View, stamp_of
from wiremill.upload.writers import being_written

_PATIENCE = 12  # what looks unfinished must stay so for this many times as long


class NotYetError(Exception):
    """A tile or a list is not ready, and time alone will settle that. A long wait has a message."""


@dataclass
class Ages:
    """How long each fact has held, in seconds. One that a pass does not ask for is forgotten."""

    _before: dict[Hashable, float] = field(default_factory=dict)
    _now: dict[Hashable, float] = field(default_factory=dict)

    def next_round(self) -> None:
        self._before, self._now = self._now, {}

    def of(self, fact: Hashable) -> float:
        now = monotonic()
        return now - self._now.setdefault(fact, self._before.get(fact, now))


@dataclass
class Readiness:
    """The rule for when files are finished: unchanged for `settle` seconds, or marked.

    `marker` names a file beside a complete list; `{}` in it stands for the list's stem.
    """

    settle: float
    marker: str | None = None
    ages: Ages = field(default_factory=Ages)

    def is_marked(self, section: Sighting) -> bool:
        """Whether a section has its marker. An older one is that of an earlier take."""
        source = section.rows.source
        stamp = self.marker and stamp_of(source.parent / self.marker.replace("{}", source.stem))
        return bool(stamp and stamp.written >= max(section.imaged, section.rows.listed))

    def outlast(self, section: Sighting, age: float, suspicion: str) -> None:
        """Raise, unless the marker or time has laid the suspicion to rest."""
        if self.marker:
            self._require_marker(section)
        elif age < _PATIENCE * self.settle:
            raise NotYetError(
                f"{suspicion}, so it must stay unchanged for {_PATIENCE * self.settle:g} s"
            )

    def check_list(self, section: Sighting, view: View) -> None:
        """Raise, unless the list seems to hold all of the section."""
        rows, age = section.rows, self.ages.of(section.take)
        if age < self.settle:
            raise NotYetError
        if self.marker:
            self._require_marker(section)
            return
        if (rows.last or rows.ragged) and being_written([rows.source]):
            raise WiremillError(f"{rows.source} is open for writing")
        if rows.ragged:
            self.outlast(section, age, f"{rows.source} ends within a line")
        folders = {path.parent for path in section.files}
        for path, stamp in view.unlisted.items() if rows.last else ():
            if path.parent in folders and stamp.written <= rows.listed:
                self.outlast(section, age, f"{rows.source} does not name {path.name}")

    def _require_marker(self, section: Sighting) -> None:
        if not self.is_marked(section):
            name = str(self.marker).replace("{}", section.rows.source.stem)
            raise WiremillError(f"no {name} has been written after {section.rows.source}")


def check_unambiguous(section: Sighting, others: list[Sighting]) -> None:
    """Refuse two lists of one section, unless they are plainly two takes of it."""
    rows = section.rows
    for other in others:
        if other is section:
            continue
        both = " and ".join(sorted(str(one.rows.source) for one in (section, other)))
        if section.files.keys() & other.files.keys():
            raise WiremillError(
                f"{both} list the same tiles; remove the older, or choose with --lists"
            )
        if rows.guessed or other.rows.guessed:
            raise WiremillError(f"{both} both list it; remove the older, or give each its z")
