"""Masks, myelin, boundary maps, semantic layers and the sweep."""

import json

import numpy as np
import pytest

import wiremill
from tests.helpers import make_layer, plan_of, read, rows, run, smooth_affinities, stages_of
from wiremill.errors import Note, WiremillError
from wiremill.segmentation.octree import renames
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.store import Store, to_url

SHAPE, OFFSET = (8, 36, 40), (1, -8, 4)
RULES = {"min_size": 10, "dust_size": 5, "threshold": 0.55}
SEGMENT = RULES | {"chunk_size": [11, 16, 3]}


@pytest.fixture
def affinities():
    return smooth_affinities(np.random.default_rng(3), SHAPE)


def without_edges(affinities, masked):
    for channel in range(3):
        affinities[channel][masked | np.roll(masked, 1, 2 - channel)] = 0
    return affinities


@pytest.mark.parametrize("scale", [np.uint8(1), np.float32(1 / 255)])
def test_myelin_and_a_coarse_mask_cut_all_six_edges(affinities, scale, tmp_path):
    myelin, mask = np.zeros(SHAPE, np.uint8), np.zeros((8, 9, 10), np.uint8)
    myelin[2:5, 10:17, 9:12], myelin[:, 30:] = 200, 70
    mask[3:, 4, 2:7] = 1
    both = np.concatenate([affinities, myelin[None]]) * scale
    inputs = {
        "affinities": make_layer(tmp_path / "both", both, OFFSET),
        "output_mask": make_layer(tmp_path / "mask", mask, (1, -2, 1), (30.0, 48.0, 48.0)),
    }
    run(tmp_path / "run", inputs=inputs, segment=SEGMENT)
    masked = (myelin == 200) | (mask.repeat(4, 1).repeat(4, 2) > 0)
    result = read(tmp_path / "run/segmentation")
    assert not result[masked].any()
    np.testing.assert_array_equal(
        result, wiremill.segment(without_edges(both[:3], masked), **RULES)
    )


@pytest.mark.parametrize(
    ("dtype", "typed_as"), [("uint8", "image"), ("uint8", "segmentation"), ("float32", "image")]
)
def test_a_boundary_map_gives_each_edge_its_worse_voxel(affinities, dtype, typed_as, tmp_path):
    inside = affinities[0] if dtype == "uint8" else affinities[0] / np.float32(256)
    boundary = 255 - inside if dtype == "uint8" else 1 - inside
    inputs = {"affinities": make_layer(tmp_path / "boundary", boundary, OFFSET)}
    info = tmp_path / "boundary/info"
    info.write_text(json.dumps(json.loads(info.read_text()) | {"type": typed_as}))
    run(tmp_path / "run", inputs=inputs, segment=SEGMENT)
    edges = np.stack([np.minimum(inside, np.roll(inside, 1, axis)) for axis in (2, 1, 0)])
    np.testing.assert_array_equal(
        read(tmp_path / "run/segmentation"), wiremill.segment(edges, **RULES)
    )


@pytest.mark.parametrize("probabilities", [False, True])
def test_a_coarse_semantic_layer_keeps_an_axon_from_a_dendrite(probabilities, tmp_path):
    """With the paper's numbers: two slabs of 200,000 voxels and a weak wall between them."""
    affinities = np.full((3, 20, 100, 200), 255, np.uint8)
    affinities[0, :, :, 100] = 110
    classes = np.full((10, 25, 50), 2, np.uint8)
    classes[..., 25:] = 3
    if probabilities:
        classes = np.stack([classes == kind for kind in range(1, 6)]).astype(np.float32)
    inputs = {"affinities": make_layer(tmp_path / "affinities", affinities, chunk=(20, 50, 50))}
    segment = {"chunk_size": [64, 64, 20]}
    run(tmp_path / "run", inputs=inputs, segment=segment)
    assert rows(tmp_path / "run/segments.parquet", "size") == [(400_000,)]

    inputs["semantic"] = make_layer(tmp_path / "classes", classes, resolution=(60.0, 48.0, 48.0))
    ran = run(tmp_path / "run", inputs=inputs, segment=segment, redo=["segment"])
    assert stages_of(ran) == ["agglomeration"]
    assert rows(tmp_path / "run/segments.parquet", "id", "class") == [
        (1, "axon"),
        (101, "dendrite"),
    ]
    assert rows(tmp_path / "run/rejected_merges.parquet", "a", "b", "reason") == [
        (1, 101, "semantic")
    ]


def test_a_sweep_reuses_supervoxels_and_scores_each_threshold(affinities, tmp_path):
    truth = wiremill.segment(affinities, **RULES | {"threshold": 0.4})
    inputs = {
        "affinities": make_layer(tmp_path / "affinities", affinities, OFFSET),
        "truth": make_layer(tmp_path / "truth", truth, OFFSET),
    }
    run(tmp_path / "run", inputs=inputs, segment=SEGMENT)
    ran = run(tmp_path / "run", inputs=inputs, segment=SEGMENT | {"sweep": [0.1, 0.4, 0.7]})
    assert stages_of(ran) == ["sweep", "score"]
    for threshold in (0.1, 0.4, 0.7):
        expected = wiremill.segment(affinities, **RULES | {"threshold": threshold})
        np.testing.assert_array_equal(read(tmp_path / f"run/sweep/{threshold}"), expected)
    low, right, high = json.loads((tmp_path / "run/scores.json").read_text())["sweep"]
    assert low["voi_merge"] > 0 == right["voi"] < high["voi_split"]


def test_nan_stops_the_task_that_meets_it(affinities, tmp_path):
    floats = affinities / np.float32(255)
    floats[1, 7, 35, 39] = np.nan
    with pytest.raises(WiremillError, match=r"watershed/leaves task \d+ at .* NaN"):
        run(
            tmp_path / "run",
            inputs={"affinities": make_layer(tmp_path / "a", floats)},
            segment=SEGMENT,
        )


def test_a_leaf_fetches_only_its_part_of_the_renames_with_ids_past_2_to_the_53(
    tmp_path, monkeypatch
):
    leaves = Grid(Box.at((0, 0, 0), (1 << 14, 1 << 20, 1 << 20)), (1 << 13, 1 << 17, 1 << 17))
    rng, store = np.random.default_rng(0), Store(to_url(tmp_path))
    ids = np.unique(rng.integers(1, leaves.bounds.size, 200_000, np.uint64))
    renames.write_renames(store, "node", {"id": ids, "to": ids - np.uint64(1)}, leaves)

    fetched, get = [], Store.get
    monkeypatch.setattr(Store, "get", lambda *a: fetched.append(get(*a)) or fetched[-1])
    own = ids[leaves.home(ids - np.uint64(1)) == 100]
    assert own.min() > 1 << 53
    np.testing.assert_array_equal(renames.apply_renames(store, "node", own, leaves), own - 1)
    assert sum(map(len, fetched)) < (tmp_path / "node").stat().st_size / 20


def test_a_spec_with_retired_keys_still_opens(affinities, tmp_path):
    inputs = {"affinities": make_layer(tmp_path / "affinities", affinities)}
    with pytest.warns(Note, match="above is ignored"):
        plan = plan_of(tmp_path / "run", inputs=inputs, segment={"hybrid": {"above": 0.1}})
    assert plan.spec["segment"]["hybrid"] == {"budget": 2000, "below": 0.2}
    with pytest.warns(Note, match="apart is ignored"):
        plan_of(tmp_path / "run", inputs=inputs, segment={"resegmentation": {"apart": 0.2}})
