"""Scores against skeletons and synapses, in cases worked out from their definitions."""

import json

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from tests.helpers import invoke, make_layer
from wiremill.errors import WiremillError
from wiremill.review.evaluation.synapse_metrics import match


def score_lines(folder, *lines):
    """Each line of segment ids has a skeleton along it, with a node in each voxel, 1 µm apart."""
    width = max(map(len, lines))
    labels = np.array([[[*line, *[0] * (width - len(line))] for line in lines]], np.uint64)
    layer = make_layer(folder / "labels", labels, (2, 0, -3), (40.0, 10.0, 1000.0), (1, 1, 4))
    for y, line in enumerate(lines):
        nodes = (
            f"{n + 1} 0 {1000 * n - 2500} {10 * y + 5} 100 1 {n or -1}" for n in range(len(line))
        )
        (folder / f"{y}.swc").write_text("# a comment\r\n" + "\r\n".join(nodes))
    return json.loads(invoke("evaluate", layer, "--true-skeletons", folder, "--json"))


@pytest.mark.parametrize(
    ("lines", "shares", "microns"),
    [
        ([[1] * 9], (1, 0, 0, 0), 8),
        ([[1, 1, 1, 2, 2, 2, 2, 2, 2]], (7 / 8, 1 / 8, 0, 0), (2**2 + 5**2) / 8),
        ([[1, 1, 0, 1, 1]], (1 / 2, 0, 0, 1 / 2), 2**2 / 4),
        ([[1, 1, 1, 2, 2], [2, 3, 3, 3, 3]], (5 / 8, 2 / 8, 1 / 8, 0), (2**2 + 3**2) / 8),
        ([[1] * 5, [1] * 3], (0, 0, 1, 0), 0),
        ([[1] * 7, [2] * 3], (1, 0, 0, 0), 6 / 8 * 6 + 2 / 8 * 2),
    ],
)
def test_edge_classes_and_expected_run_length(lines, shares, microns, tmp_path):
    scores = score_lines(tmp_path, *lines)
    found = [scores[f"edges_{kind}"] for kind in ("correct", "split", "merged", "omitted")]
    assert found == pytest.approx(shares)
    assert scores["expected_run_length"] == pytest.approx(1000 * microns)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 0 1 2 3 1 -1\n2 0 a b c 1 1", "line 2"),
        ("1 0 1 2 3 1 7", "no node 7"),
        ("", "nanometres"),
    ],
)
def test_a_faulty_skeleton_is_named(text, cause, tmp_path):
    (tmp_path / "a.swc").write_text(text)
    layer = make_layer(tmp_path / "labels", np.ones((1, 1, 1), "u8"))
    with pytest.raises(WiremillError, match=cause):
        invoke("evaluate", layer, "--true-skeletons", tmp_path / "a.swc")


@pytest.mark.parametrize("seed", range(10))
def test_matching_is_as_large_and_as_near_as_the_dense_optimum(seed):
    rng = np.random.default_rng(seed)
    found, true = rng.random((rng.integers(1, 40), 3)) * 900, rng.random((25, 3)) * 900
    gaps = np.linalg.norm(found[:, None] - true, axis=2)
    best = gaps[linear_sum_assignment(np.where(gaps <= 300, gaps, 1e7))]
    mine = gaps[match(found, true, 300)]
    assert (len(mine), mine.sum()) == pytest.approx(((best <= 300).sum(), best[best <= 300].sum()))


def score_row(folder, segments, true, found, *flags):
    """Along a row of three cells, each 100 voxels long."""
    truth = np.repeat(np.uint64([1, 2, 3]), 100)[None, None]
    layers = [make_layer(folder / n, a) for n, a in (("found", segments), ("truth", truth))]
    for name, lines in (("true.csv", true), ("found.csv", found)):
        (folder / name).write_text("x,y,z,pre_id,post_id\n" + "\n".join(lines))
    flags += "--true-synapses", folder / "true.csv", "--synapses", folder / "found.csv"
    return json.loads(invoke("evaluate", layers[0], "--truth", layers[1], *flags, "--json"))


def test_synapse_scores_go_through_the_segments_true_cells(tmp_path):
    segments = np.repeat(np.uint64([11, 12, 13]), 100)[None, None]
    true = ["0,0,0,1,2", "60,0,0,1,3", "120,0,0,2,3", "180,0,0,,", "290,0,0,3,1", "999,0,0,1,2"]
    found = ["1,0,0,11,12", "3,0,0,11,12", "60,0,0,13,11", "120,0,0,11,12", "180,0,0,12,11"]
    scores = score_row(tmp_path, segments, true, found)
    assert (scores["synapse_precision"], scores["synapse_recall"]) == (4 / 5, 4 / 5)
    assert (scores["partner_accuracy"], scores["direction_accuracy"]) == (2 / 3, 1 / 2)
    assert scores["connection_f1"] == 2 * 2 / (3 + 4)


def test_wiring_accuracy_forgives_no_split_spine_and_no_missed_synapse(tmp_path):
    segments = np.repeat(np.uint64([11, 12, 22, 13]), [100, 80, 20, 100])[None, None]
    true = ["0,0,0,1,2", "60,0,0,1,2", "120,0,0,1,3", "180,0,0,3,2", "240,0,0,,", "299,0,0,2,3"]
    found = ["0,0,0,11,12", "60,0,0,11,22", "120,0,0,11,13", "180,0,0,12,13", "240,0,0,11,12"]
    scores = score_row(tmp_path, segments, true, found)
    assert (scores["assignment_accuracy"], scores["wiring_accuracy"]) == (3 / 4, 2 / 5)


def test_synapses_count_only_where_the_list_is_complete(tmp_path):
    segments = np.repeat(np.uint64([1, 2, 3]), 100)[None, None]
    mask = make_layer(tmp_path / "mask", (segments == 1).astype(np.uint8))
    true = ["0,0,0,1,2", "98,0,0,1,2", "250,0,0,1,2"]
    found = ["50,0,0,1,2", "102,0,0,1,2", "180,0,0,1,2"]  # false; just outside; not to be known
    scores = score_row(tmp_path, segments, true, found, "--complete", mask)
    assert [scores[key] for key in ("synapses", "true_synapses", "matched_synapses")] == [2, 2, 1]
    with pytest.raises(WiremillError, match="is 0 at every listed synapse"):
        score_row(tmp_path, segments, true[2:], found, "--complete", mask)
