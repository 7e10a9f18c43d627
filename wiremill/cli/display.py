"""What the commands print. Users' text is never read as markup."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, redirect_stdout
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from wiremill.review.evaluation.summary import summarise_scores
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid

out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
err = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def libraries_aside() -> AbstractContextManager[object]:
    """Send what libraries print to standard error, so that programs can read the result."""
    return redirect_stdout(sys.stderr)


def bars() -> Progress:
    """Progress bars on standard error, if that is a terminal."""
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(elapsed_when_finished=True)
    label = TextColumn("{task.description}", markup=False)
    return Progress(label, *columns, console=err, disable=not err.is_terminal, refresh_per_second=2)


def tracker(label: str) -> Callable[[Grid], Iterator[Box]]:
    """A function that yields a grid's boxes, and shows a progress bar meanwhile."""

    def track(grid: Grid) -> Iterator[Box]:
        with bars() as progress:
            yield from progress.track(iter(grid), len(grid), description=label)

    return track


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """Print a table whose first `left` columns are text, and the rest numbers."""
    table = Table(box=None, pad_edge=False)
    for number, title in enumerate(header):
        table.add_column(title, justify="left" if number < left else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    out.print(table, soft_wrap=False)


def print_scores(scores: Mapping[str, Any]) -> None:
    for number, table in enumerate(summarise_scores(scores)):
        out.print(end="\n" * bool(number))
        print_table(*table)
