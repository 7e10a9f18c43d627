"""How much of each aligned section is masked, why, and where most."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from wiremill.alignment.fine.summary import PEAKS, read_summary
from wiremill.alignment.stored import DEFECT, MASKED, RESIN, SLIP, STEP
from wiremill.volumes.box import Box
from wiremill.volumes.rows import Rows
from wiremill.volumes.store import Store

CAUSES = {DEFECT: "fold or crack", RESIN: "resin", SLIP: "slip", STEP: "step"}
_COLUMNS = {kind: cause.replace(" ", "_") for kind, cause in CAUSES.items()}
_LARGE, _NOTABLE = 0.05, 0.001  # shares of the imaged area, of a run and of a section
_LISTED = 8  # sections in a note


def census(kinds: np.ndarray, imaged: np.ndarray, box: Box) -> Rows:
    """A row for each section of `box`: its `imaged` pixels, and those of each cause.

    `kinds` and `imaged` are (z, y, x). `x` and `y` are the middle of the box.
    """
    depth, (_, y, x) = len(kinds), box.middle
    rows = {"z": np.arange(depth) + box.start[0], "y": np.full(depth, y), "x": np.full(depth, x)}
    rows["imaged"] = (imaged | (kinds > 0)).sum((1, 2))
    return rows | {column: (kinds == kind).sum((1, 2)) for kind, column in _COLUMNS.items()}


@dataclass(frozen=True)
class MaskedShares:
    """The masked areas of a run, as rows like those of `census`.

    `sums` has one for each section, in order. `peaks` has each section's with the most of a cause.
    """

    sums: Rows
    peaks: Rows

    @classmethod
    def read(cls, output: Store) -> Self:
        summary = read_summary(output, MASKED)
        return cls(summary[MASKED], summary[PEAKS])

    def in_all(self) -> dict[str, float]:
        """The masked shares of the whole imaged area, by cause."""
        imaged = max(self.sums["imaged"].sum(), 1)
        return {CAUSES[kind]: self.sums[column].sum() / imaged for kind, column in _COLUMNS.items()}

    def by_section(self) -> dict[int, dict[str, float]]:
        """The shares by cause, for each section that has a notable one; the most masked first."""
        rows = self.sums
        areas = np.stack([rows[column] for column in _COLUMNS.values()], 1)
        shares = areas / rows["imaged"].clip(1)[:, None]
        return {
            int(rows["z"][n]): dict(zip(CAUSES.values(), shares[n].tolist(), strict=True))
            for n in np.argsort(-shares.sum(1), kind="stable")
            if shares[n].sum() >= _NOTABLE
        }

    def largest(self, kind: int, count: int) -> Iterator[tuple[int, int, int]]:
        """The z, y, x of the places with the most of a kind, in up to `count` sections."""
        areas, seen = self.peaks[_COLUMNS[kind]], set[int]()
        for n in np.argsort(-areas, kind="stable")[: np.count_nonzero(areas)]:
            z, y, x = (int(self.peaks[axis][n]) for axis in "zyx")
            if len(seen) == count:
                return
            if z not in seen:
                seen.add(z)
                yield z, y, x

    def warnings(self) -> list[str]:
        if (share := sum(self.in_all().values())) < _LARGE:
            return []
        return [
            f"as much as {share:.0%} of the image is masked, and cells may be cut there; look at "
            "the masks in the report, and if they lie on sound tissue, check the voxel size, "
            "give `inputs.defects` or set `align.detect: false`"
        ]

    def notes(self) -> list[str]:
        if not (sections := self.by_section()):
            return []
        worst = [f"{z} ({_named(shares)})" for z, shares in list(sections.items())[:_LISTED]]
        more = f", and {len(sections) - _LISTED:,} more" if len(sections) > _LISTED else ""
        return [
            *self.warnings(),
            f"of the aligned image, these shares are masked: {_named(self.in_all())}",
            f"the most masked sections are {', '.join(worst)}{more}",
        ]


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= _NOTABLE else "under 0.1%" if share else "0"


def _named(shares: dict[str, float]) -> str:
    return ", ".join(f"{cause} {percent(share)}" for cause, share in shares.items() if share)
