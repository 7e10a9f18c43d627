"""What the journal keeps through crashes, and between people."""

import errno
import json
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.helpers import invoke, make_layer, read, run
from tests.proofreading.desk import Desk
from wiremill.errors import WiremillError
from wiremill.proofreading.workspace import OvertakenError


@pytest.fixture
def row(tmp_path):
    """Twelve cells in a row along x, each ten voxels long."""
    affinities = np.full((3, 5, 6, 120), 255, np.uint8)
    affinities[0, ..., ::10] = 0
    run(
        tmp_path / "run", inputs={"affinities": make_layer(tmp_path / "in", affinities)}, segment={}
    )
    return tmp_path / "run"


def merge(desk, a, b, **fields):
    return desk("merge", red=[[10 * a + 5, 2, 2]], blue=[[10 * b + 5, 2, 2]], **fields)


def groups(desk):
    return np.unique(desk.shown()[2, 2, 5::10], return_counts=True)[1].tolist()


# Format version 1. It stays as it is, so that journals that people have kept still open.
STORED = """\
{"format": "wiremill-journal", "format_version": 1, "segmentation": "%s"}
{"number":1,"author":"é","time":"2026-01-01T00:00:00+00:00","action":"merge","places":[{"point":[5,2,2],"supervoxel":"1"},{"point":[15,2,2],"supervoxel":"11"}],"changes":[["link","1","11","503316481"]]}
{"number":2,"author":"é","time":"2026-01-01T00:00:01+00:00","action":"cut","places":[{"point":[21,2,2],"supervoxel":"21"},{"point":[28,2,2],"supervoxel":"21"}],"changes":[["divide","21","26","eJyTZEAAOSBmA2JWIP6PAf4AAMZUEy0="],["link","21","26","9"],["unlink","21","26","9"]]}
{"number":3,"author":"é","time":"2026-01-01T00:00:02+00:00","action":"undo","target":2}
{"number":4,"author":"é","time":"2026-01-01T00:00:03+00:00","action":"redo","target":2}
{"number":5,"author":"é","time":"2026-01-01T00:00:04+00:00","action":"status","value":"finished","places":[{"point":[0,0,0],"supervoxel":"1"}]}
"""


def test_a_journal_of_format_1_opens(row):
    journal = Desk(row).journal
    journal.write_text(STORED % json.loads(journal.read_text())["segmentation"])
    desk = Desk(row)
    assert desk.shown()[4, 5, :40].tolist() == [1] * 20 + [21] * 5 + [26] * 5 + [31] * 10
    assert desk("cell", cells=["11"])["status"] == "finished"


@pytest.mark.parametrize("kept", [1, 40, -2, -1])
def test_a_line_that_a_crash_cut_short_is_dropped_and_nothing_else(row, kept):
    desk = Desk(row)
    merge(desk, 0, 1)
    whole = desk.journal.read_bytes()
    merge(desk, 1, 2)
    desk.journal.write_bytes(whole + desk.journal.read_bytes()[len(whole) :][:kept])
    merge(Desk(row), 5, 6)
    assert groups(Desk(row))[:4] == ([3, 1, 1, 2] if kept == -1 else [2, 1, 1, 1])
    assert Desk(row).journal.read_bytes().startswith(whole)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"number":1,', '"number":1', "line 2, is damaged"),
        ('"number":2', '"number":3', "the entry 2 is missing"),
        ('"merge"', '"melt"', "'melt' with '' is unknown"),
        ('"format_version": 1', '"format_version": 2', "newer wiremill"),
        ("wiremill-journal", "other", "not a proofreading journal"),
    ],
)
def test_a_damaged_journal_is_refused_and_left_alone(row, old, new, cause):
    desk = Desk(row)
    merge(desk, 0, 1), merge(desk, 1, 2)
    desk.journal.write_text(text := desk.journal.read_text().replace(old, new))
    with pytest.raises(WiremillError, match=cause):
        Desk(row)
    assert desk.journal.read_text() == text


def test_an_edit_that_cannot_be_written_is_not_made(row, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    desk = Desk(row)
    desk("question")
    with monkeypatch.context() as patch, pytest.raises(WiremillError, match=r"not saved.*No space"):
        patch.setattr(os, "fsync", full)
        merge(desk, 0, 1)
    merge(desk, 2, 3)
    assert groups(desk)[:3] == groups(Desk(row))[:3] == [1, 1, 2]


def test_an_overtaken_edit_is_refused_and_others_go_through(row):
    ann, ben = Desk(row, "ann"), Desk(row, "ben")
    merge(ann, 0, 1)
    with pytest.raises(OvertakenError, match=r"ann changed this cell.*merge, entry 1"):
        merge(ben, 1, 2, seen=0)
    merge(ben, 4, 5, seen=0)
    merge(ben, 1, 2)
    with pytest.raises(OvertakenError, match="ben changed this cell"):
        ann("undo")
    ben("undo"), ann("undo")
    with pytest.raises(OvertakenError, match="ann changed this cell"):
        ben("redo")
    ann("redo"), ben("redo")
    assert groups(ann)[:3] == [3, 1, 2]
    with pytest.raises(WiremillError, match="nothing to redo"):
        ann("redo")


def test_servers_that_share_a_journal_lose_nothing(row, tmp_path):
    def work(first):
        desk = Desk(row, str(first))
        for cell in (first, first + 1):
            merge(desk, cell, cell + 1)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, (0, 3, 6, 9)))
    desk = Desk(row)
    assert groups(desk) == [3] * 4
    invoke("edit", row, desk.journal, tmp_path / "new", "--entries=3", "--workers=1")
    assert len(np.unique(read(tmp_path / "new/segmentation"))) == 9


def test_a_division_that_is_undone_leaves_marks_and_redo_working_after_a_restart(row):
    ann, ben = Desk(row, "ann"), Desk(row, "ben")
    ann("cut", red=[[21, 2, 2]], blue=[[28, 2, 2]])
    ben("mark", value="started", cells=[ben("pick", red=[[28, 2, 2]])["cell"]])
    ann("undo")
    ann = Desk(row, "ann")
    assert ann("cell", cells=["21"])["status"] == "started"
    ann("redo")
    assert ann("cell", cells=["21"])["status"] == "" and len(np.unique(ann.shown())) == 13
