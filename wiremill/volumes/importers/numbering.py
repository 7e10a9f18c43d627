"""Which section each file of a folder holds, by the numbers in its name."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

from wiremill.errors import WiremillError
from wiremill.volumes.importers.source import Request

# A number with the word before it. A point is a decimal one only after `=` or before a unit.
_NUMBER = re.compile(r"([a-z]*)[\s_-]?((?<==)\d+\.\d+|\d+\.\d+(?=[\s_]?[nuµμ]m)|\d+)")
_CHANNEL = ("c", "ch", "chan", "channel", "det", "detector")
_ROW, _COLUMN = ("r", "row", "y"), ("c", "col", "column", "x")
_LONGEST_GAP = 1000  # sections; a longer jump is no run of lost ones
_ROUNDING = Decimal("0.2")  # of a step, for depths that are written with few decimals


@dataclass(frozen=True)
class Numbering:
    """The files in order, each with its `place`; places are left out for missing ones."""

    files: list[Path]
    places: list[int]
    request: Request  # what is left of it for each file
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Counter:
    """The same number of each name, and the word before it."""

    word: str
    values: tuple[Decimal, ...]


def number(files: list[Path], request: Request) -> Numbering:
    """Tell the section of each of `files`, which are in natural order."""
    counters = _counters(files)
    words = {counter.word for counter in counters}
    tiled = words & {*_ROW} and words & {*_COLUMN}
    varying = [counter for counter in counters if len(set(counter.values)) > 1]
    if channels := next(
        (counter for counter in varying if counter.word in _CHANNEL and not tiled), None
    ):
        return _one_channel(files, channels, request)
    # Where several numbers tell the files apart, the others are depths or times.
    telling = [counter for counter in varying if len(set(counter.values)) == len(files)] or varying
    alone = len(telling) == 1 or len(set(telling[0].values)) == len(files) if telling else False
    telling = [min(telling, key=_uneven)] if alone else telling
    if tiled and any(counter.word in (*_ROW, *_COLUMN) for counter in telling):
        raise WiremillError(
            f"{files[0].name} and {files[1].name} seem to be tiles; list them for `stitch`"
        )
    if not telling:
        return Numbering(files, list(range(len(files))), request)
    if alone:
        values = sorted(telling[0].values)
        files = [file for _, file in sorted(zip(telling[0].values, files, strict=True))]
        return Numbering(files, _places(files, values, request.fill_missing), request)
    return _in_runs(files, telling, request)


def _counters(files: list[Path]) -> list[_Counter]:
    found = [_NUMBER.findall(file.stem.casefold()) for file in files]
    usual = max({len(row) for row in found}, key=[len(row) for row in found].count)
    if odd := [file for file, row in zip(files, found, strict=True) if len(row) != usual]:
        raise WiremillError(f"{odd[0].name} is not named as the others are; rename or move it")
    columns = zip(*found, strict=True)
    return [
        _Counter(column[0][0], tuple(Decimal(digits) for _, digits in column)) for column in columns
    ]


def _uneven(counter: _Counter) -> tuple[bool, Decimal]:
    """A key for sorting counters, which is least for whole numbers that count in small steps."""
    return any(value % 1 for value in counter.values), max(counter.values) - min(counter.values)


def _one_channel(files: list[Path], channels: _Counter, request: Request) -> Numbering:
    values = sorted(set(channels.values))
    if request.channel is None or not 0 <= request.channel < len(values):
        listed = ", ".join(f"{n} ({channels.word}{value})" for n, value in enumerate(values[:8]))
        raise WiremillError(f"its names have several channels; choose with --channel: {listed}")
    both = zip(files, channels.values, strict=True)
    chosen = [file for file, value in both if value == values[request.channel]]
    return number(chosen, replace(request, channel=None))


def _in_runs(files: list[Path], counters: list[_Counter], request: Request) -> Numbering:
    """Number files whose last counter starts again in each run, as sections do on each wafer."""
    runs = dict[tuple[Decimal, ...], list[tuple[Path, Decimal]]]()
    for file, *outer, last in zip(files, *(counter.values for counter in counters), strict=True):
        runs.setdefault(tuple(outer), []).append((file, last))
    places = list[int]()
    for run in runs.values():
        within_run = _places([file for file, _ in run], [n for _, n in run], request.fill_missing)
        start = places[-1] + 1 if places else 0
        places += [start + place for place in within_run]
    note = (
        f"several numbers vary in the names, and all files are taken as sections, from "
        f"{files[0].name}, {files[1].name} to {files[-1].name}; a section that is missing at the "
        "end of a run would not be noticed"
    )
    return Numbering(files, places, request, (note,))


def _places(files: list[Path], values: list[Decimal], fill: bool) -> list[int]:
    """Each file's place from 0. Its `values` must rise evenly, but for gaps to `fill`."""
    steps, places = [after - before for before, after in pairwise(values)], [0]
    least, slack = min(steps, default=1), _ROUNDING * any(value % 1 for value in values)
    for (before, after), step in zip(pairwise(files), steps, strict=True):
        count = round(step / least) if least > 0 else int(step > 0)
        even = least <= 0 or abs(step / least - count) <= slack
        if not (even and 0 < count <= (_LONGEST_GAP if fill else 1)):
            cure = (
                "--fill-missing leaves missing sections blank" if count else "keep one of the two"
            )
            raise WiremillError(f"{before.name} is followed by {after.name}; {cure}")
        places.append(places[-1] + count)
    return places
