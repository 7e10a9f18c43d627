"""The staggered octree is exact and bounded."""

import json
from collections import Counter

import numpy as np
import pytest

import wiremill
from tests.helpers import make_layer, read, rows, run, run_plan, smooth_affinities, stages_of
from tests.segmentation.judged import Case
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.proofreading.origin import Origin
from wiremill.segmentation.agglomeration import agglomeration_stage
from wiremill.segmentation.agglomeration.shared_steps import Step
from wiremill.segmentation.octree import octree_stage
from wiremill.segmentation.octree.octree_stage import OctreeStage
from wiremill.volumes.store import to_url

JUDGES = "votes", "verdicts"


@pytest.fixture(autouse=True)
def _stagger_small_volumes(monkeypatch):
    monkeypatch.setattr(octree_stage, "MOST_NESTED", 2)
    monkeypatch.setattr(agglomeration_stage, "LEAST_GROUP", 1)


@pytest.mark.parametrize("seed", range(2, 6))
def test_votes_verdicts_and_sweeps_equal_the_reference(seed, tmp_path):
    shape, chunk = [((6, 9, 9), [3, 3, 3]), ((3, 4, 27), [3, 4, 3])][seed // 2 % 2]
    case = Case(tmp_path, seed, JUDGES[seed % 2], shape)
    case.write()
    plan = case.plan(chunk)
    assert not any(stage.tree.is_nested for stage in plan.stages)
    run_plan(plan, np.random.default_rng(seed))
    assert case.check()


def largest_tasks(folder, monkeypatch, side):
    """By stage, the most rows that a node or a step received, in a slab of `side`² chunks."""
    tile = smooth_affinities(np.random.default_rng(0), (3, 24, 24), 0.7) // 8 * 7
    affinities = np.tile(tile, (1, 1, side // 2, side // 2))
    affinities[0, 0, 5] = affinities[1, 2, :, 30] = 255  # neurites from end to end
    rules = {"min_size": 6, "dust_size": 4, "threshold": 0.7}
    rows, receive, joined = Counter(), OctreeStage.receive, Step.joined

    def noted(name, tables):
        rows[name] = max(rows[name], sum(len(next(iter(own.values()))) for own in tables.values()))
        return tables

    def counted(stage, level, index):
        tables, faces = receive(stage, level, index)
        return noted(stage.name, tables), faces

    inputs = {"affinities": make_layer(folder / "affinities", affinities)}
    with monkeypatch.context() as patch:
        patch.setattr(OctreeStage, "receive", counted)
        patch.setattr(Step, "joined", lambda *piece: noted("agglomeration", joined(*piece)))
        run(folder / "run", inputs=inputs, segment=rules | {"chunk_size": [12, 12, 3]})
    expected = wiremill.segment(affinities, **rules)
    np.testing.assert_array_equal(read(folder / "run/segmentation"), expected)
    return rows


def test_the_largest_task_does_not_grow_with_the_volume(tmp_path, monkeypatch):
    small, large = (largest_tasks(tmp_path / str(n), monkeypatch, n) for n in (4, 10))
    assert all(large[stage] < 1.5 * small[stage] for stage in ("watershed", "agglomeration"))


def test_the_tables_of_a_finished_run_are_read_by_the_tree_that_it_had(tmp_path, monkeypatch):
    """The first release nested the octree of any volume."""
    affinities = smooth_affinities(np.random.default_rng(1), (4, 40, 40))
    keys = {"inputs": {"affinities": make_layer(tmp_path / "affinities", affinities)}}
    keys["segment"] = {"min_size": 6, "dust_size": 4, "threshold": 0.7, "chunk_size": [8, 8, 4]}
    with monkeypatch.context() as patch:
        patch.setattr(octree_stage, "MOST_NESTED", 100)
        run(tmp_path / "run", **keys)
    assert stages_of(run(tmp_path / "run", **keys, report=True)) == ["report"]
    cells = set(np.unique(read(tmp_path / "run/segmentation")).tolist()) - {0}
    listed = json.loads((tmp_path / "run/segmentation/segment_properties/info").read_text())
    assert set(map(int, listed["inline"]["ids"])) == cells
    table = Origin.of(RunFolder.at(to_url(tmp_path / "run"))).region_graph
    found = sum(len(table.read(part).get("a", ())) for part in range(table.parts))
    assert table.tree.is_nested
    assert found == len(rows(tmp_path / "run/region_graph.parquet")) > 0
