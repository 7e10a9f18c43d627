"""What a run does about sections that fail their checks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from wiremill.alignment.stored import read_record
from wiremill.engine.fingerprints import digest_of
from wiremill.engine.stage import WORK, Stage, Table, Wave
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

_NAMED = 10


def problems_in(record: Mapping[str, Any]) -> Iterator[str]:
    for section in record["sections"]:
        yield from (f"section {section['z']}: {problem}" for problem in section["problems"])


def spans(numbers: Sequence[int]) -> str:
    """Sorted section numbers in words, such as "2, 5 to 9"."""
    runs = np.split(np.array(numbers), np.flatnonzero(np.diff(numbers) != 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


@dataclass(frozen=True, kw_only=True)
class Inspection(Stage):
    """A stage that fails while `summary` has a problem that nobody has approved."""

    key: ClassVar[str]
    outputs = ()
    slots: ClassVar = {"decide": "cpu"}

    summary: Table
    may_ask: bool

    def waves(self) -> list[Wave]:
        return [Wave("decide", 1, self.decide, 2e8, 0.1)]

    def question(self) -> list[str]:
        return list(self._open_problems()) if self.may_ask else []

    def approve(self) -> None:
        for problem, name in self._open_problems().items():
            self.output.put(name, problem.encode())

    def decide(self, index: int) -> None:
        if problems := list(self._open_problems()):
            more = f"; and {len(problems) - _NAMED} more" if len(problems) > _NAMED else ""
            approval = ", or run through Airflow and approve" if self.may_ask else ""
            raise WiremillError(
                f"{'; '.join(problems[:_NAMED])}{more}. "
                f"To go on, set {self.key}.on_failure to mark{approval}"
            )

    def _open_problems(self) -> dict[str, str]:
        """The problems that lack an approval, each with the name of the file that would be one.

        An approval outlasts reruns, until the section's tiles change.
        """
        found = {}
        for section in read_record(*Store.holding(self.summary.store.url))["sections"]:
            for problem in problems_in({"sections": [section]}):
                name = f"{WORK}/approved/{digest_of([problem, section['digest']])}"
                if not (self.may_ask and self.output.get(name)):
                    found[problem] = name
        return found


class MontageInspection(Inspection):
    """Stop or ask if a section was stitched badly."""

    name, key = "montage_inspection", "stitch"


class AlignmentInspection(Inspection):
    """Stop or ask if a section could not be aligned."""

    name, key = "alignment_inspection", "align"
