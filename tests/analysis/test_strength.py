import json
from functools import partial

import numpy as np
import pytest
from scipy import stats

from tests.analysis.h01 import h01_histograms
from tests.analysis.wired import RESOLUTION, Block
from tests.helpers import (
    contents,
    make_layer,
    plan_of,
    plan_with_partners,
    rows,
    run_plan,
    stages_of,
)
from wiremill.analysis.strength import strength_stage
from wiremill.analysis.strength.null_model import shuffle_synapses
from wiremill.analysis.strength.shaft import stalk_nodes
from wiremill.analysis.strength.sites import propose_sites
from wiremill.analysis.strength.statistic import at_least, compare_histograms, excess
from wiremill.engine.stage import Table
from wiremill.errors import WiremillError
from wiremill.synapses.table import COLUMNS
from wiremill.volumes.rows import concatenate, take
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import write_parquet

BIG, OFFSET = np.uint64(2**63), (1, -70, 30)


@pytest.fixture(scope="module")
def block():
    return Block.grow(2600, seed=0)


def test_the_excess_is_a_one_sided_likelihood_ratio():
    ratio = stats.poisson.logpmf(5, 5) - stats.poisson.logpmf(5, 0.5)
    found = excess(np.array([94, 1, 5]), np.array([90, 9.5, 0.5]))
    np.testing.assert_allclose(found, [0, 0, ratio])


@pytest.mark.parametrize("kind", ["excitatory", "inhibitory"])
def test_the_histograms_of_h01_support_the_papers_result(data, kind):
    observed, null = h01_histograms(data, kind)
    strength, _, p = compare_histograms(observed, null)
    assert p == 0.001 and strength > 4
    assert at_least(observed)[strength - 1] > 5 * at_least(null.mean(0))[strength - 1]
    assert compare_histograms(null[0], null[1:])[2] > 0.05


def test_short_side_branches_are_stalks():
    shaft = [(0, 0, 1000.0 * n) for n in range(7)]
    nodes = np.array([*shaft, (0, 500, 3000), (0, 900, 3000), (2000, 0, 3000), (9e3, 9e3, 9e3)])
    edges = np.array([*((n, n + 1) for n in range(6)), (3, 7), (8, 7), (3, 9)])
    assert np.flatnonzero(stalk_nodes(nodes, edges, 1500)).tolist() == [7, 8]
    assert np.flatnonzero(stalk_nodes(nodes, edges, 1e6)).tolist() == [7, 8, 9]
    assert not stalk_nodes(nodes, edges, 0).any()


def test_sites_lie_evenly_along_the_shaft_at_the_measured_distances():
    nodes = np.array([(0.0, 0, 0), (0, 0, 9e3), (0, 0, 1e5), (0, 1200, 9e3)])
    places = {"z": np.array([300, 0]), "y": np.array([0, 1200]), "x": np.array([50_000, 9000])}
    synapses = {
        f"{side}{axis}": own for side in ("", "pre_", "post_") for axis, own in places.items()
    }
    synapses |= {"pre_id": np.array([5, 5])}
    skeleton = nodes, np.array([(0, 1), (1, 2), (1, 3)])
    sites = propose_sites(synapses, skeleton, (1, 1, 1), tries=2000, stalk_length=1500, seed=0)
    roots, ways = (
        own.reshape(2, -1, 3)[:, 1:] for own in (sites["root"], sites["place"] - sites["root"])
    )
    np.testing.assert_allclose(np.linalg.norm(ways, axis=2) / [[300], [1200]], 1, atol=0.01)
    assert stats.kstest(roots[..., 2].ravel(), "uniform", (0, 1e5)).pvalue > 0.01
    assert np.quantile(np.abs(ways[0, :, 2]), 0.95) < 30  # square to the shaft
    assert stats.kstest(ways[1, :, 2], "uniform", (-1200, 2400)).pvalue > 0.01  # any way


@pytest.mark.parametrize(("merge_distance", "expected"), [(0, 1.5), (150, 4 / 3)])
def test_shuffles_give_the_exact_chance_of_a_shared_partner(merge_distance, expected):
    """Two synapses each have a site on cells 1 and 2. Those on cell 2 are 100 nm apart."""
    sites = {
        "axon": [9] * 4,
        "synapse": [0, 0, 1, 1],
        "number": [0, 7, 0, 3],
        "partner": [1, 2, 1, 2],
    }
    sites["place"] = [(0, 0, 0), (0, 0, 5000), (0, 0, 2000), (0, 0, 5100)]
    sites = {key: np.array(own) for key, own in sites.items()}
    axons, _ = shuffle_synapses(
        sites, (1, 1, 1), merge_distance=merge_distance, shuffles=4000, seed=0
    )
    assert (axons["partner_id"], axons["strongest"]) == (1, 2)
    assert axons["expected"] == pytest.approx(expected, abs=0.03)


def test_random_wirings_are_seldom_significant(block):
    rng = np.random.default_rng(0)
    results = [block.test(block.clefts(60, rng), seed=n, tries=150)[1] for n in range(40)]
    assert sum(result["p"] < 0.05 for result in results) <= 4
    found, usual = (sum(sum(r[key][1:]) for r in results) for key in ("observed", "expected"))
    assert found == pytest.approx(usual, rel=0.12)


def test_a_cleft_that_was_found_in_two_pieces_changes_nothing(block):
    clefts = block.clefts(60, np.random.default_rng(0))
    pieces = take(clefts, np.arange(0, 60, 3))
    split = concatenate([clefts, pieces | {"id": pieces["id"] + 60}])
    test = partial(block.test, seed=0, tries=150, merge_distance=300)
    assert test(split)[1] == test(clefts)[1]


@pytest.fixture(scope="module")
def planted(block, tmp_path_factory):
    """Plans a run whose partners are given, with three strong connections in the first rows."""
    folder = tmp_path_factory.mktemp("planted")
    clefts = block.clefts(60, np.random.default_rng(1), pairs=3, strength=7)
    table = {name: np.zeros(len(clefts["id"]), kind) for name, kind in COLUMNS.items()}
    for name in table.keys() & clefts.keys():
        shift = (
            BIG if name.endswith("_id") else dict(zip("zyx", OFFSET, strict=True)).get(name[-1], 0)
        )
        table[name] += clefts[name].astype(table[name].dtype) + shift
    write_parquet(store := Store(to_url(folder / "assignments")), "0.parquet", table)
    arrays = {"segmentation": block.cells + BIG, "semantic": block.classes}
    arrays["image"] = arrays["clefts"] = block.classes * np.uint8(0)
    inputs = {
        name: make_layer(folder / name, own, OFFSET, RESOLUTION, (32, 64, 64))
        for name, own in arrays.items()
    }

    def plan(output, report=False, **settings):
        keys = {"synapses": {"merge_distance": 50}, "skeletons": {}, "report": report}
        keys |= {"inputs": inputs, "connection_strength": settings}
        redo = ["connection_strength"]
        return plan_with_partners(folder / output, Table(store, 1, "a"), redo, **keys)

    pairs = set(zip(table["pre_id"][:21].tolist(), table["post_id"][:21].tolist(), strict=True))
    return plan, folder, pairs, inputs


def test_a_run_finds_planted_connections_however_it_is_cut(planted, monkeypatch):
    plan, folder, pairs, _ = planted
    results = folder / "run/connection_strength"
    run_plan(first := plan("run", report=True, shuffles=199))
    assert "stronger than the axons' paths explain (p = 0.005)" in first.notes_on_results()[0]
    assert "Connections are stronger than" in (folder / "run/report.html").read_text()
    axons = rows(results / "axons.parquet", "strongest", "id", "partner_id")
    assert {axon[1:] for axon in axons[-3:]} == pairs

    before = contents(results)
    monkeypatch.setattr(strength_stage, "_SITES_A_TASK", 2000)
    ran = run_plan(plan("run", shuffles=199, chunk_size=[30, 50, 33]), np.random.default_rng(1))
    assert stages_of(ran) == ["connection_strength"] and len(ran) > 10
    assert contents(results) == before

    run_plan(plan("run", shuffles=199, seed=1))
    assert contents(results)["axons.parquet"] != before["axons.parquet"]
    monkeypatch.undo()
    run_plan(plan("run", shuffles=199, max_synapses=2))
    result = json.loads((results / "connection_strength.json").read_text())
    assert result["axons"] == 1 and "left some axons out" in result["statement"][-1]


def test_a_run_with_nothing_to_test_says_so(planted, monkeypatch):
    monkeypatch.setattr(strength_stage, "_largest_axons", lambda *_: ([], True))
    run_plan(plan := planted[0]("run", seed=2))
    assert "was not tested" in plan.notes_on_results()[0]
    assert rows(planted[1] / "run/connection_strength/axons.parquet") == []


@pytest.mark.parametrize("absent", ["synapses", "skeletons", "semantic"])
def test_what_the_stage_lacks_is_named(planted, tmp_path, absent):
    keys = {key: {} for key in ("synapses", "skeletons", "connection_strength") if key != absent}
    inputs = {name: url for name, url in planted[3].items() if name != absent}
    with pytest.raises(WiremillError, match=f"connection_strength: it needs .*`{absent}: "):
        plan_of(tmp_path, inputs=inputs, **keys)
