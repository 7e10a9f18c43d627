"""Learned joins keep the octree's guarantees, and reach all that reads a segment's graph."""

from collections import Counter

import numpy as np
import pyarrow.parquet
import pytest
from scipy import ndimage

from tests.helpers import make_layer, plan_of, read, rows, run, smooth_affinities, stages_of
from tests.segmentation import reference
from tests.segmentation.learned.erratic import RULES, any_image, judge_at_random
from tests.segmentation.test_exactness import CONTACT, run_in_octree, write_points
from wiremill.errors import WiremillError
from wiremill.nets.models import Model, save_model
from wiremill.review.evaluation import metrics
from wiremill.volumes.store import to_url


def joins_made(output):
    """Pairs of supervoxels, the last to be joined first."""
    parts = sorted((output / "joins.parquet").iterdir(), key=lambda path: int(path.stem))
    listed = [row for part in parts for row in pyarrow.parquet.read_table(part).to_pylist()]
    ranked = sorted(listed, key=lambda row: row["probability"])
    return [(row["a"], row["b"]) for row in ranked if row["joined"]]


@pytest.mark.filterwarnings("ignore:cell-body points")
def test_any_chunks_give_the_reference_under_all_constraints(tmp_path, monkeypatch):
    judge_at_random(monkeypatch)
    seen = Counter()
    for seed in range(6):
        rng = np.random.default_rng(seed)
        shape = tuple(rng.integers([2, 6, 6], [8, 16, 16]).tolist())
        affinities = np.minimum(smooth_affinities(rng, shape, 0.8), 250) // 16 * 16
        known = {
            "size": {"below": float(rng.choice([0.5, 1])), "both": 1, "one": 4},
            "semantic": {"below": 0.5, "voxels": 5, "share": 0.6},
            "classes": ndimage.maximum_filter(rng.integers(0, 50, shape, "u1"), 3) % 6,
            "points": rng.integers(0, shape, (6, 3)),
        }
        segment = RULES | {"threshold": float(rng.choice([0.6, 0.75, 1]))}
        segment |= {f"{name}_constraint": known[name] for name in ("size", "semantic")}
        supervoxels = reference.supervoxels(affinities, 0.01, 1, 4, 3)
        tables = []
        for attempt in range(2):
            folder = tmp_path / f"{seed}-{attempt}"
            output, corner = run_in_octree(
                folder,
                rng,
                affinities,
                segment,
                image=lambda at, f=folder, s=shape: any_image(f, s, at),
                semantic=lambda at, f=folder, k=known: make_layer(f / "classes", k["classes"], at),
                somata=lambda at, f=folder, k=known: write_points(f / "s.csv", k["points"] + at),
            )
            joins = joins_made(output)
            expected = reference.segments(
                affinities, supervoxels, segment["threshold"], **known, joins=joins
            )
            np.testing.assert_array_equal(read(output / "segmentation"), expected[0])
            assert rows(output / "merges.parquet", *CONTACT) == expected[1]
            assert rows(output / "rejected_merges.parquet", *CONTACT, "reason") == expected[2]
            graph = reference.region_graph(affinities, supervoxels)
            pairs = set(graph) | {tuple(sorted(pair)) for pair in joins}
            assert rows(output / "region_graph.parquet", "a", "b") == sorted(pairs)
            for a, *voxel in rows(output / "joins.parquet", "a", "z1", "y1", "x1"):
                assert supervoxels[tuple(voxel - corner)] == a
            tables.append(rows(output / "joins.parquet", "a", "b", "probability", "joined"))
        assert tables[0] == tables[1]
        bar = reference.weight(segment["threshold"])
        seen.update(own[-1] for own in expected[2] if own[2] <= bar * own[3])
        seen.update("joined" if own[3] else "gap" for own in expected[1] if own[2] <= bar * own[3])
    assert set(seen) == {"size", "semantic", "somata", "joined", "gap"}


@pytest.fixture
def bridged(tmp_path, monkeypatch):
    """A rod with its middle section missing, whose halves the classifier joins."""
    judge_at_random(monkeypatch)
    monkeypatch.setattr(
        "wiremill.segmentation.learned.classifier.Classifier.__call__",
        lambda _, rows: np.full(len(rows), 0.8),
    )
    affinities = np.zeros((3, 9, 6, 6), np.uint8)
    affinities[:, :, 2:5, 2:5] = 255
    affinities[:2, 4], affinities[2, 4:6], affinities[2, 7] = 0, 0, 230 * (affinities[2, 7] > 0)
    inputs = {"affinities": make_layer(tmp_path / "in", affinities)}
    inputs["image"] = any_image(tmp_path, (9, 6, 6))
    run(
        tmp_path / "run", inputs=inputs, segment=RULES | {"chunk_size": [6, 6, 2], "threshold": 0.3}
    )
    assert len(np.unique(read(tmp_path / "run/draft"))) == 3
    assert len(np.unique(read(tmp_path / "run/segmentation"))) == 2
    return tmp_path / "run"


@pytest.mark.parametrize(("sections", "together"), [((6, 8), (0, 6)), ((0, 8), (6, 8))])
def test_an_edit_cuts_a_join_across_a_gap_only_if_asked(bridged, sections, together, tmp_path):
    file = tmp_path / "edits.csv"
    file.write_text("action,x1,y1,z1,x2,y2,z2\ncut,3,3,{},3,3,{}\n".format(*sections))
    run(tmp_path / "edited", edit={"run": str(bridged), "file": str(file)})
    along = read(tmp_path / "edited/segmentation")[:, 3, 3]
    assert along[sections[0]] != along[sections[1]]
    assert along[together[0]] == along[together[1]]


def test_the_starter_joins_by_default_and_mends_splits(tissue, sample, tmp_path):
    keys = {"inputs": {"image": str(sample / "image")}, "affinities": {}}

    def scores(**segment):
        ran = stages_of(run(tmp_path, **keys, segment=segment, redo=["segment"]))
        return ran, metrics.scores(metrics.overlaps(read(tmp_path / "segmentation"), tissue.labels))

    ran, learned = scores()
    assert ran[-3:] == ["draft", "joining", "agglomeration"]
    probabilities = rows(tmp_path / "joins.parquet", "joined", "probability")
    assert all(value > 0.5 if made else value >= 0.01 for made, value in probabilities)
    assert {made for made, _ in probabilities} == {True, False}
    draft = read(tmp_path / "draft")
    ran, none = scores(learned={"probability": 1})
    assert ran == ["joining", "agglomeration"]
    np.testing.assert_array_equal(read(tmp_path / "segmentation"), draft)
    ran, mean = scores(agglomeration="mean")
    assert ran == ["watershed", "agglomeration"]
    assert learned["voi"] < min(mean["voi"], none["voi"])


def test_which_specs_are_learned(sample, tmp_path):
    image = {"image": str(sample / "image")}
    given = {"affinities": make_layer(tmp_path / "in", np.zeros((3, 28, 176, 168), "u1"))}

    def chosen(inputs=image, **keys):
        nets = {} if "affinities" in inputs else {"affinities": {}}
        segment = plan_of(tmp_path / "run", inputs=inputs, **nets | {"segment": {}} | keys).spec
        return segment["segment"]["agglomeration"], segment["segment"]["threshold"]

    learned = {"agglomeration": "learned"}
    assert chosen() == chosen(image | given, segment=learned) == ("learned", 0.75)
    assert chosen(segment={"threshold": 0.4}) == ("learned", 0.4)
    starter, plain = Model.open("starter", "affinities"), {"model": str(tmp_path / "plain")}
    card = starter.card.model_copy(update={"joins": None})
    save_model(to_url(plain["model"]), card, starter.weights())
    assert chosen(affinities=plain, segment={"learned": {"model": "starter"}}) == ("learned", 0.75)
    assert chosen(affinities=plain) == chosen(image | given) == ("mean", 0.35)
    assert chosen(segment={"method": "hybrid"}) == ("mean", 0.35)
    with pytest.raises(WiremillError, match="plain has no classifier"):
        chosen(affinities=plain, segment=learned)
    with pytest.raises(WiremillError, match=r"learned: it needs inputs\.image"):
        chosen(given, segment=learned)
    with pytest.raises(WiremillError, match="not with hybrid"):
        chosen(segment=learned | {"method": "hybrid"})
