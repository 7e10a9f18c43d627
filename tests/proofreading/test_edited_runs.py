"""The run that is made from a journal is what the page showed."""

import shutil
from collections import Counter

import numpy as np
import pytest

from tests.helpers import contents, make_layer, plan_of, read, rows, run
from tests.proofreading.desk import CORNER, Desk, blobs, edited
from wiremill.errors import WiremillError
from wiremill.pipeline.steps import edit as editing
from wiremill.proofreading.divisions import Division
from wiremill.segmentation.weights import BYTE_WEIGHTS
from wiremill.shapes.meshes_stage import Meshes
from wiremill.volumes import chunks
from wiremill.volumes.box import Box

OUTSIDE = Division.of(1, np.array([[0, 0, 50]]), Box.at((0, 0, 0), (1, 1, 99)))


@pytest.mark.parametrize("seed", range(3))
def test_random_edits_give_the_page_and_the_new_run_the_same_cells(seed, tmp_path, monkeypatch):
    rng, output = np.random.default_rng(seed), blobs(tmp_path, seed, monkeypatch if seed else None)
    desk = Desk(output)
    np.testing.assert_array_equal(desk.shown(), read(output / "segmentation"))
    desk.edit_at_random(rng, 23)
    shown = desk.shown()
    np.testing.assert_array_equal(Desk(output).shown(), shown)
    np.testing.assert_array_equal(edited(output, tmp_path / "new"), shown)
    for volume in (shown, read(tmp_path / "new/supervoxels")):
        ids, firsts = np.unique(volume, return_index=True)
        np.testing.assert_array_equal(ids[ids > 0], firsts[ids > 0] + 1)
    boxes = [np.argwhere(shown == cell) + CORNER for cell in np.unique(shown[shown > 0])]
    assert [row[1:] for row in rows(tmp_path / "new/segments.parquet")] == [
        (len(voxels), *voxels.min(0)[::-1], *voxels.max(0)[::-1] + 1) for voxels in boxes
    ]

    again = edited(output, tmp_path / "again", tmp_path / "new/edits.csv")
    np.testing.assert_array_equal(again, shown)
    later = Desk(tmp_path / "new")
    np.testing.assert_array_equal(later.shown(), shown)
    later.edit_at_random(rng, 9)
    np.testing.assert_array_equal(edited(tmp_path / "new", tmp_path / "later"), later.shown())

    while desk("state")["undo"]:
        desk("undo")
    np.testing.assert_array_equal(desk.shown(), read(output / "segmentation"))
    with pytest.raises(WiremillError, match="no merge or cut that is not undone"):
        edited(output, tmp_path / "none")


def test_a_preview_is_the_cut_and_parts_get_the_contacts_of_their_voxels(tmp_path):
    desk = Desk(blobs(tmp_path))
    before, supervoxels = desk.shown(), desk.supervoxels()
    largest = Counter(supervoxels[supervoxels > 0].tolist()).most_common(1)[0][0]
    red, *_, blue = desk.points(supervoxels == largest)
    preview = desk("preview", red=[red], blue=[blue])
    np.testing.assert_array_equal(desk.shown(), before)
    previewed = desk.shown(preview["layer"])
    desk("cut", red=[red], blue=[blue])
    np.testing.assert_array_equal(desk.shown(), previewed)
    assert preview["divides"] and len(preview["colours"]) >= 2

    after, sums = desk.supervoxels(), Counter()
    for (channel, *here), level in np.ndenumerate(read(tmp_path / "affinities")):
        there = np.subtract(here, np.eye(3, dtype=int)[2 - channel])
        ends = tuple(here), tuple(there)
        pair = frozenset(int(after[end]) for end in ends)
        inside = there.min() >= 0 and before[ends[0]] == before[ends[1]]
        if inside and len(pair) == 2 and largest in (supervoxels[end] for end in ends):
            sums[pair] += int(BYTE_WEIGHTS[level])
    links = [edit for edit in desk.work.history.changes() if edit.action == "link"]
    assert {frozenset(link[1:3]): link.weight - 1 for link in links} == sums


def test_a_supervoxel_is_divided_at_its_faint_membrane(tmp_path):
    affinities = np.full((3, 4, 12, 40), 255, np.uint8)
    affinities[0, ..., 9] = 10
    affinities[0, 0, 0, 9] = 255  # a hole, through which the watershed leaks
    inputs = {"affinities": make_layer(tmp_path / "affinities", affinities)}
    run(tmp_path / "run", inputs=inputs, segment={})
    desk = Desk(tmp_path / "run")
    desk("cut", red=[[2, 9, 3]], blue=[[22, 9, 3]])
    assert (desk.shown()[2:, 5:] == np.where(np.arange(40) < 9, 1, desk.shown()[3, 9, 22])).all()
    assert len(np.unique(desk.shown())) == 2


def test_synapses_follow_a_divided_supervoxel(output, tmp_path):
    desk = Desk(output)
    columns = "id", "post_supervoxel_id", "post_x", "post_y", "post_z"
    synapse, supervoxel, *point = rows(output / "synapses.parquet", *columns)[0]
    desk("cut", red=desk.points(desk.supervoxels() == supervoxel)[:1], blue=[point])
    cell = desk("pick", red=[point])["cell"]
    edited(output, tmp_path / "new")
    found = {
        row[0]: row[1:]
        for row in rows(tmp_path / "new/synapses.parquet", "id", "post_id", columns[1])
    }
    assert found[synapse][0] == int(cell) and found[synapse][1] != supervoxel
    weights = rows(tmp_path / "new/connections.parquet", "post_id", "pre_id", "weight")
    partners = desk("cell", cells=[cell])["partners"]
    assert sorted((int(p["id"]), len(p["points"])) for p in partners if p["side"] == "pre") == [
        row[1:] for row in weights if row[0] == int(cell)
    ]


def test_only_what_changed_is_computed_and_the_rest_is_the_same(tmp_path, monkeypatch):
    affinities = np.full((3, 6, 20, 600), 255, np.uint8)
    affinities[0, ..., ::25], affinities[1, :, 9] = 0, 0
    inputs = {"affinities": make_layer(tmp_path / "affinities", affinities, chunk=(8, 32, 256))}
    keys = {"pyramids": {}, "meshes": {}, "skeletons": {}}
    run(tmp_path / "run", inputs=inputs, segment={}, **keys)
    desk = Desk(tmp_path / "run")
    desk("merge", red=[[20, 3, 3]], blue=[[30, 3, 3]])
    desk("cut", red=[[55, 13, 3]], blue=[[70, 13, 3]])

    encoded, meshed, encode, assemble = [], [], chunks.encode, Meshes.assemble
    monkeypatch.setattr(chunks, "encode", lambda *args: encoded.append(1) or encode(*args))
    monkeypatch.setattr(Meshes, "assemble", lambda *args: meshed.append(1) or assemble(*args))
    edited(tmp_path / "run", tmp_path / "spared", **keys)
    spared = len(encoded), len(meshed)
    monkeypatch.setattr(editing, "_sparing", lambda origin, renaming, stage: stage)
    edited(tmp_path / "run", tmp_path / "whole", **keys)
    assert contents(tmp_path / "spared") == contents(tmp_path / "whole")
    # For each layer: one chunk of five, and at each of three scales the task above it.
    assert spared == (2 * (1 + 2 + 2 + 1), 3) and len(meshed) == 3 + 48

    monkeypatch.undo()  # a folder that was finished without sparing stays finished
    edit = {"run": str(tmp_path / "run"), "file": str(desk.journal)}
    assert plan_of(tmp_path / "whole", edit=edit, **keys).is_done()


def test_a_run_that_would_void_a_journal_is_refused(tmp_path):
    output = blobs(tmp_path)
    desk, inputs = Desk(output), {"affinities": str(tmp_path / "affinities")}
    plan_of(output, inputs=inputs, segment={"threshold": 0.7}, redo=["segment"])
    desk.edit_at_random(np.random.default_rng(0), 2)
    blobs(tmp_path, meshes={})
    with pytest.raises(WiremillError, match="would replace the segmentation on which"):
        run(output, inputs=inputs, segment={"threshold": 0.7}, redo=["segment"])
    (tmp_path / "attic").mkdir()
    kept = shutil.move(output / "proofreading", tmp_path / "attic")
    run(output, inputs=inputs, segment={"threshold": 0.7}, redo=["segment"])
    with pytest.raises(WiremillError, match="made on another segmentation"):
        edited(output, tmp_path / "new", f"{kept}/journal.jsonl")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("divide,1,2,,AAAA", "line 2: its voxels are damaged"),
        ("divide,1,2,,eJxjYMAEjFhwAwACDACE", "line 2: its voxels are damaged"),
        (f"divide,1,2,,{OUTSIDE.voxels}", "line 2: its voxels are no part of the supervoxel 1"),
        ("link,1,1,0,", "line 2: weight must be above 0"),
    ],
)
def test_faulty_rows_of_the_pages_kind_are_refused(row, cause, tmp_path):
    inputs = {"affinities": make_layer(tmp_path / "in", np.full((3, 4, 9, 9), 255, np.uint8))}
    run(tmp_path / "run", inputs=inputs, segment={})
    (tmp_path / "edits.csv").write_text(f"action,a,b,weight,voxels\n{row}")
    with pytest.raises(WiremillError, match=cause):
        edited(tmp_path / "run", tmp_path / "new", tmp_path / "edits.csv")
