"""Neurites through the whole volume are settled in rounds, with the results of one task."""

import numpy as np
import pytest

import wiremill
from tests.helpers import make_layer, plan_of, read, rows, run, run_plan
from wiremill.segmentation.agglomeration import agglomeration_stage, grouping
from wiremill.segmentation.agglomeration.shared_steps import Step
from wiremill.segmentation.octree import octree_stage

RULES = {"min_size": 1, "dust_size": 0, "threshold": 0.3}
CHUNK = 8


@pytest.fixture
def plans(monkeypatch):
    """Of each round: its groups, the rows that one may have, and those of the largest."""
    seen, group = [], grouping.group

    def noted(forests, most_rows):
        groups = group(forests, most_rows)
        sizes = np.zeros(groups.count, int)
        for own in forests():
            np.add.at(sizes, groups.of(own["trees"]["id"]), own["trees"]["rows"])
        seen.append((groups.count, most_rows, sizes.max(initial=0)))
        return groups

    monkeypatch.setattr(grouping, "group", noted)
    monkeypatch.setattr(octree_stage, "MOST_NESTED", 2)
    monkeypatch.setattr(agglomeration_stage, "LEAST_GROUP", 1)
    return seen


def neurites(side, sideways):
    """Each row is one, in supervoxels of two voxels, with links of random strength."""
    draw, shape = np.random.default_rng(side), (1, side * CHUNK, side * CHUNK)
    along, across = draw.integers(90, 250, shape), draw.integers(*sideways, shape)
    along[..., 1::2] = 255
    return np.stack([along, across, np.zeros(shape)]).astype(np.uint8)


def segmented(folder, affinities, chunk):
    inputs = {"affinities": make_layer(folder / "affinities", affinities)}
    run(folder / "run", inputs=inputs, segment=RULES | {"chunk_size": [chunk, chunk, 1]})
    tables = ("segments", "region_graph", "merges")
    return read(folder / "run/segmentation"), [rows(folder / f"run/{n}.parquet") for n in tables]


def test_groups_stay_within_their_rows_and_all_tables_are_those_of_one_task(tmp_path, plans):
    affinities = neurites(9, sideways=(0, 70))
    labels, tables = segmented(tmp_path / "chunked", affinities, CHUNK)
    assert plans[0][0] > 4 and plans[-1][0] == 0
    assert all(largest <= most_rows == plans[0][1] for _, most_rows, largest in plans)
    whole = segmented(tmp_path / "whole", affinities, 9 * CHUNK)
    assert len(np.unique(labels)) == 9 * CHUNK
    np.testing.assert_array_equal(labels, whole[0])
    assert tables == whole[1]


def test_groups_grow_until_the_rounds_get_on(tmp_path, plans, monkeypatch):
    group, affinities = grouping.group, neurites(3, sideways=(0, 250))
    monkeypatch.setattr(grouping, "group", lambda forests, rows: group(forests, rows // 16))
    labels, _ = segmented(tmp_path, affinities, CHUNK)
    np.testing.assert_array_equal(labels, wiremill.segment(affinities, **RULES))
    assert plans[-1][1] > plans[0][1]


def test_a_stage_without_tables_exchanges_no_contacts_for_them(tmp_path, plans, monkeypatch):
    steps, complete = set(), Step.complete
    monkeypatch.setattr(Step, "complete", lambda *own: steps.add(own[0].folder) or complete(*own))
    inputs = {"affinities": make_layer(tmp_path / "affinities", neurites(3, sideways=(0, 70)))}
    segment = RULES | {"chunk_size": [CHUNK, CHUNK, 1], "sweep": [0.5]}
    run_plan(plan := plan_of(tmp_path / "run", inputs=inputs, segment=segment))
    assert plan.stage("agglomeration").scratch / "last_contacts" in steps
    assert plan.stage("sweep").scratch / "last_contacts" not in steps
