"""What proofreaders have noted on cells. A mark is on a voxel, so it follows the edits."""

from typing import NamedTuple

from wiremill.proofreading.journal import Entry
from wiremill.proofreading.workspace import Workspace


class Status(NamedTuple):
    """A cell's status, which is `outdated` if the cell was edited afterwards."""

    entry: Entry
    outdated: bool


def marks_of(work: Workspace, cell: int, action: str) -> list[Entry]:
    """The cell's marks of one kind, oldest first."""
    entries = work.history.standing(action)
    cells = work.cells_at([entry.places[0] for entry in entries]).tolist()
    return [entry for entry, holder in zip(entries, cells, strict=True) if holder == cell]


def statuses(work: Workspace) -> dict[int, Status]:
    """The latest status of each cell that has one."""
    history, entries = work.history, work.history.standing("status")
    later = history.entries[entries[0].number :] if entries else []
    ends = [
        (n.number, end) for n in later for row in history.subject(n).changes for end in row[1:3]
    ]
    cells = work.graph.cells_of([end for _, end in ends]).tolist()
    edited = {cell: number for (number, _), cell in zip(ends, cells, strict=True)}
    holders = work.cells_at([entry.places[0] for entry in entries]).tolist()
    marked = zip(holders, entries, strict=True)
    return {cell: Status(entry, edited.get(cell, 0) > entry.number) for cell, entry in marked}
