import numpy as np
import pytest

from tests.helpers import invoke, make_layer, write_spec
from wiremill.errors import WiremillError
from wiremill.nets.models import Model
from wiremill.segmentation.learned import training
from wiremill.segmentation.learned.fitting import fit
from wiremill.segmentation.learned.rounds import joined, rounds
from wiremill.segmentation.learned.training_pairs import TrainingPairs
from wiremill.volumes.store import to_url

VOXEL = (30.0, 12.0, 12.0)


def rods(seed):
    """Rods along z in three pieces each. Affinities say nothing, so only shape can."""
    rng = np.random.default_rng(seed)
    cells = np.arange(1, 37).reshape(1, 6, 6).repeat(18, 0).repeat(5, 1).repeat(5, 2)
    cuts = rng.integers([[3], [10]], [[8], [15]], (2, 37))[:, cells]
    draft = 3 * cells - (np.arange(18)[:, None, None] < cuts).sum(0)
    arrays = rng.integers(0, 256, (3, *cells.shape), "u1"), rng.random(cells.shape, "f4")
    return draft.astype("u4"), *arrays, VOXEL, cells


def test_a_classifier_learns_what_affinities_do_not_show():
    classifier = fit([TrainingPairs.of(*rods(seed)) for seed in range(4)], None)
    draft, *_, cells = unseen = rods(9)
    segments = joined(TrainingPairs.of(*unseen).statistics, classifier)[draft]
    assert len(np.unique(segments)) == len(np.unique(segments * 100 + cells)) == 36


def test_paint_decides_only_the_pairs_that_share_a_painted_section():
    draft, *rest, cells = rods(0)
    sheets = np.zeros(cells.shape, int)
    sheets[0], sheets[-1] = 1, 2
    pairs_of_block = TrainingPairs.of(draft, *rest, cells, sheets)
    first = next(rounds(pairs_of_block.statistics, lambda rows: np.zeros(len(rows)), 0.5))
    answers, ends = pairs_of_block.answers(first), np.array([first.pairs.small, first.pairs.large])
    shared = np.isin(ends, draft[0]).all(0) | np.isin(ends, draft[-1]).all(0)
    np.testing.assert_array_equal(answers["known"], shared)
    assert shared.any()
    assert not answers["same"].any()


def test_train_resumes_scores_and_leaves_the_net_as_it_was(sample, tmp_path, monkeypatch):
    volume = {"image": sample / "image", "labels": sample / "labels"}
    keys = {
        "task": "agglomeration",
        "output": "mine.safetensors",
        "steps": 2,
        "patch": [96, 96, 12],
    }
    spec = write_spec(tmp_path / "spec.json", **keys, volumes=[volume], validation=[volume])
    with monkeypatch.context() as patch:
        patch.setattr(training, "fit", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            invoke("train", spec)
    drawn, draw = [], training.draw_block
    monkeypatch.setattr(training, "draw_block", lambda *own: drawn.append(own) or draw(*own))
    assert "Mean affinity" in invoke("train", spec)
    assert len(drawn) == 2  # for validation alone
    assert not (tmp_path / "mine.safetensors.lessons").exists()

    old, new = (Model.open(n, "affinities") for n in ("starter", to_url(tmp_path / keys["output"])))
    np.testing.assert_equal(new.weights(), old.weights())
    assert not np.array_equal(new.join_weights()["0.weight"], old.join_weights()["0.weight"])
    with pytest.raises(WiremillError, match="exists; choose another output"):
        invoke("train", spec)


def test_too_few_labels_are_an_error(sample, tissue, tmp_path):
    volume = {"image": sample / "image", "labels": make_layer(tmp_path / "none", 0 * tissue.labels)}
    keys = {"task": "agglomeration", "output": "m.safetensors", "steps": 1, "patch": [64, 64, 8]}
    with pytest.raises(WiremillError, match="the labels show"):
        invoke("train", write_spec(tmp_path / "spec.json", **keys, volumes=[volume]))
    assert not (tmp_path / "m.safetensors").exists()
