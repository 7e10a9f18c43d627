"""What proofreaders have noted on cells. A mark is on a voxel, so it follows the edits."""

from typing import NamedTuple

from wiremill.proofreading.journal import Entry
from wiremill.proofreading.workspace import Workspace


class Status(NamedTuple):
    """The entry that gave a cell its status. It is `outdated` if the cell was edited since."""

    entry: Entry
    outdated: bool


def marks_of(work: Workspace, cell: int, action: str) -> list[Entry]:
    """The cell's marks of one kind, oldest first."""
    entries = work.history.standing(action)
    cells = work.cells_at([entry.places[0] for entry in entries]).tolist()
    return [entry for entry, marked in zip(entries, cells, strict=True) if marked == cell]


def statuses(work: Workspace) -> dict[int, Status]:
    """The latest status of each cell that has one, by the cell's id."""
    history, entries = work.history, work.history.standing("status")
    later = history.entries[entries[0].number :] if entries else []
    ends = [
        (n.number, end) for n in later for row in history.subject(n).changes for end in row[1:3]
    ]
    cells = work.graph.cells_of([end for _, end in ends]).tolist()
    last_edit = {cell: number for (number, _), cell in zip(ends, cells, strict=True)}
    marked = work.cells_at([entry.places[0] for entry in entries]).tolist()
    latest = dict(zip(marked, entries, strict=True))
    return {cell: Status(e, last_edit.get(cell, 0) > e.number) for cell, e in latest.items()}
