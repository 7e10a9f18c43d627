"""With a small fan-in, no task reads a file for each chunk, and results are the direct way's."""

import shutil
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest

from tests.helpers import (
    contents,
    done_marks,
    make_layer,
    plan_of,
    read,
    rows,
    run,
    run_plan,
    smooth_affinities,
)
from tests.proofreading.desk import Desk
from tests.segmentation.learned.erratic import any_image, judge_at_random
from tests.synapses.made_up import assignments, consolidate
from wiremill.engine import gather, shuffle
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.workers.pool import Job
from wiremill.proofreading import corrections_stage
from wiremill.review import census
from wiremill.review.evaluation import scoring
from wiremill.review.overview import Overview
from wiremill.review.report import report
from wiremill.segmentation import segment_list_stage
from wiremill.segmentation.octree import octree_stage
from wiremill.synapses import connectome_stage
from wiremill.volumes.store import Store, to_url

SHAPE, CHUNK, CHUNKS = (8, 32, 32), (2, 8, 8), 64
COARSE = (300.0, 120.0, 120.0)  # nm, for skeletons with enough nodes to propose cuts
FEW = 9  # the square root of the octree's 73 nodes


@pytest.fixture(scope="module", autouse=True)
def _small_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scoring, "_CHUNK", CHUNK)
        patch.setattr(segment_list_stage, "_CHUNK", CHUNK)
        patch.setattr(segment_list_stage, "_ROWS_PER_CHUNK", 4e5)  # 16 buckets
        patch.setattr(corrections_stage, "_VOXELS_PER_ROW", 5e-4)  # 64 buckets
        patch.setattr(shuffle, "DIRECT", 4)
        patch.setattr(census, "LISTED", 10)
        patch.setattr(report, "report_page", lambda run: b"")
        yield


@contextmanager
def counting(fan_in=None):
    """Gives the most scratch files and parts of tables that a task of each wave has read."""
    most, files, get, call = Counter(), [], Store.get, Job.__call__

    def noting(store, name, span=None):
        if "/scratch/" in (url := (store / name).url) or ".parquet" in url:
            files.append(url)
        return get(store, name, span)

    def counted(job, index):
        files.clear()
        call(job, index)
        most[job.marks.label] = max(most[job.marks.label], len(set(files)))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Store, "get", noting)
        patch.setattr(Job, "__call__", counted)
        if fan_in:
            patch.setattr(gather, "FAN_IN", fan_in)
        yield most


def plan(output, **keys):
    return plan_of(output, report=True, **keys)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A run that was made the direct way; its keys, and what its tasks read."""
    folder, rng = tmp_path_factory.mktemp("fan_in"), np.random.default_rng(0)
    classes = np.broadcast_to(np.arange(32) // 8 % 2 + 2, SHAPE).astype(np.uint8)
    rods = np.full((3, *SHAPE), 255, np.uint8)  # along x, each of eleven supervoxels
    rods[0, ..., ::3], rods[1, :, ::5], rods[2, [1, 5]] = 200, 0, 0
    rods[0, :, :5, ::3] = 0  # but some lie within one leaf
    arrays = {"affinities": rods, "semantic": classes}
    arrays["truth"] = rng.integers(0, 4, (8, 32, 8), np.uint64).repeat(4, 2)
    segment = {"min_size": 9, "dust_size": 0, "threshold": 0.6, "agglomeration": "mean"}
    keys = {
        "inputs": {n: make_layer(folder / n, own, resolution=COARSE) for n, own in arrays.items()},
        "segment": segment | {"chunk_size": CHUNK[::-1], "sweep": [0.9]},
        "corrections": {"min_gain": 1},
    }
    with counting() as most:
        run_plan(plan(folder / "run", **keys))
    return folder / "run", keys, most


def test_scores_cuts_and_the_report(first, tmp_path):
    direct, keys, before = first
    output = shutil.copytree(direct, tmp_path / "run")
    for name in ("scores.json", "corrections.csv", "report.html"):
        (output / name).unlink()
    with counting(4) as most:
        run_plan(planned := plan(output, **keys))
    assert contents(output) == contents(direct)
    assert (direct / "corrections.csv").read_text().count("\ncut,") > 1
    assert min(before[wave] for wave in ("score/total", "corrections/list", "report/write")) >= 64
    assert max(most.values()) <= FEW

    sizes = sorted((-size, cell) for cell, size in rows(output / "segments.parquet", "id", "size"))
    for part in (output / "segments.parquet").iterdir():
        part.write_bytes(b"")  # the viewer has no need of them
    largest, counts = Overview(planned.folder).census
    assert largest["id"].tolist() == [cell for _, cell in sizes[:10]]
    assert counts.sum() == len(sizes) > 10


@pytest.fixture(scope="module")
def edit(first):
    """The keys of a run that cuts the largest segments, and merges others."""
    output, lines = first[0], ["action,a,b"]
    supervoxels, segmentation = read(output / "supervoxels"), read(output / "segmentation")
    for _, cell in sorted(rows(output / "segments.parquet", "supervoxels", "id"))[-3:]:
        lines.append(f"cut,{cell},{supervoxels[segmentation == cell].max()}")
    lines += [f"merge,{a},{b}" for a, b in rows(output / "region_graph.parquet", "a", "b")[::90]]
    (file := output.with_name("edits.csv")).write_text("\n".join(lines))
    keys = {"edit": {"run": str(output), "file": str(file)}}
    with counting() as most:
        run_plan(plan(direct := output.with_name("edited"), **keys))
    return direct, keys, most


def test_edits(edit, tmp_path):
    direct, keys, before = edit
    with counting(4) as most:
        run_plan(plan(tmp_path / "run", **keys))
    assert contents(tmp_path / "run") == contents(direct)
    assert min(before["edit/graph"], before["edit/total"]) > CHUNKS
    assert most.pop("edit/sift") <= 3 * FEW  # members, contacts and segments
    assert most.pop("edit/total") <= FEW + shuffle.DIRECT
    assert max(most.values()) <= FEW
    assert "edit/collect" in most.keys() - before.keys()


def test_an_edit_reads_only_the_nodes_around_it_and_misses_no_contact(tmp_path, monkeypatch):
    """With learned joins, whose ends may lie in different leaves without touching."""
    judge_at_random(monkeypatch, (6, 16, 16))
    affinities = smooth_affinities(np.random.default_rng(1), SHAPE)
    inputs = {"affinities": make_layer(tmp_path / "affinities", affinities)}
    inputs["image"] = any_image(tmp_path, SHAPE, (0, 0, 0))
    segment = {"min_size": 9, "dust_size": 0, "threshold": 0.8, "high": 1, "chunk_size": [8, 8, 4]}
    run(tmp_path / "run", inputs=inputs, segment=segment | {"agglomeration": "learned"})
    table = Desk(tmp_path / "run").work.origin.region_graph
    found = [(n, part) for n in range(table.parts) if (part := table.read(n))]
    assert len(found) == len(list((tmp_path / "run/region_graph.parquet").iterdir())) > 8
    for number, part in found:
        for ends in np.column_stack([part["a"], part["b"]]):
            around = table.parts_around(ends)
            assert number in around and len(around) <= 5


def test_shapes(first, tmp_path):
    keys = {"inputs": {"segmentation": str(first[0] / "segmentation")}}
    keys["meshes"] = {"chunk_size": [8, 8, 4]}
    run_plan(plan(tmp_path / "direct", **keys))
    with counting(4) as most:
        run_plan(plan(tmp_path / "run", **keys))
    assert contents(tmp_path / "run") == contents(tmp_path / "direct")
    waves = ("census/bundle", "census/deal", "meshes/bundle", "meshes/deal")
    assert [most[wave] for wave in waves] == [4, 4, 4, 4]
    assert most["meshes/join"] == 2


def test_the_connectome(tmp_path, monkeypatch):
    monkeypatch.setattr(connectome_stage, "PER_BUCKET", 24)  # four buckets, and eight dealers
    monkeypatch.setattr(shuffle, "DIRECT", connectome_stage.DIRECT)
    direct = consolidate(tmp_path / "direct", assignments(0), parts=72)
    with counting(8) as most:
        output = consolidate(tmp_path, assignments(0), parts=72)
    assert contents(output) == contents(direct)
    assert most["connectome/gather"] == most["connectome/deal"] == 3
    assert most["connectome/publish"] == 4  # the connections, and no file of annotations


def test_what_was_finished_the_direct_way_stays_finished(first, edit):
    for output, keys, _ in (first, edit):
        with counting(4):
            assert plan(output, **keys).is_done()
            assert run_plan(plan(output, **keys)) == []


@pytest.mark.parametrize("wave", ["graph", "deal", "total"])
def test_what_was_begun_without_gathering_goes_on_with_it(wave, edit, tmp_path, monkeypatch):
    (direct, keys, _), call = edit, Job.__call__

    def failing(job, index):
        if job.marks.label == f"edit/{wave}" and (job.marks.done() or job.wave.count == 1):
            raise KeyboardInterrupt
        call(job, index)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "__call__", failing)
        run_plan(plan(tmp_path, **keys))
    before = done_marks(tmp_path)
    with counting(4):
        assert "edit/sift" in run_plan(plan(tmp_path, **keys))
        assert plan(tmp_path, **keys).is_done()
    assert before.items() < done_marks(tmp_path).items()
    assert contents(tmp_path) == contents(direct)


def test_an_edit_and_a_report_find_the_parts_of_a_staggered_octree(first, edit, tmp_path):
    (nested, keys, _), (direct, edit_keys, _) = first, edit
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(octree_stage, "MOST_NESTED", 0)
        run_plan(planned := plan(tmp_path / "run", **keys))
    assert not planned.stage("agglomeration").tree.is_nested
    counts = (Overview(RunFolder.at(to_url(own))).census[1] for own in (nested, tmp_path / "run"))
    np.testing.assert_array_equal(*counts)
    run_plan(plan(tmp_path / "edited", edit=edit_keys["edit"] | {"run": str(tmp_path / "run")}))
    for name in ("segments.parquet", "renamed_supervoxels.parquet"):
        assert rows(tmp_path / "edited" / name) == rows(direct / name)
