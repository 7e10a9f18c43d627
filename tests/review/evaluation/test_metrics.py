import numpy as np
import pytest
from skimage.metrics import adapted_rand_error, variation_of_information

from tests.helpers import make_layer
from wiremill.errors import WiremillError
from wiremill.review.evaluation import scoring
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

UNLISTED = scoring.Listed.open(None, None)


@pytest.mark.parametrize("seed", range(8))
def test_scores_agree_with_scikit_image_for_any_chunking(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    truth = rng.integers(0, 6, (5, 7, 9)).repeat(3, 2)
    found = np.where(rng.random(truth.shape) < 0.7, truth // 2 + 1, rng.integers(0, 9, truth.shape))
    large = np.where(found > 0, found.astype("u8") + np.uint64(2**63), np.uint64(0))
    monkeypatch.setattr(scoring, "_CHUNK", tuple(rng.integers(1, 12, 3).tolist()))
    segmentation = Layer.open(to_url(make_layer(tmp_path / "a", large[1:], (0, -3, 2))))
    labels = Layer.open(to_url(make_layer(tmp_path / "b", truth.astype("u4")[:4], (-1, -3, 2))))

    scores = scoring.evaluate(segmentation, labels, UNLISTED)
    truth, found = truth[1:4], found[1:4]
    split, merge = variation_of_information(truth[truth > 0], found[truth > 0])
    assert scores["voi_split"] == pytest.approx(split, abs=1e-9)
    assert scores["voi_merge"] == pytest.approx(merge, abs=1e-9)
    assert scores["adapted_rand_error"] == pytest.approx(
        adapted_rand_error(truth, found)[0], abs=1e-9
    )


@pytest.mark.parametrize(("offset", "cause"), [(0, "no labelled voxel"), (50, "outside")])
def test_truth_that_says_nothing_is_an_error(offset, cause, tmp_path):
    empty = np.zeros((2, 4, 4), np.uint64)
    layers = (
        make_layer(tmp_path / "a", empty + 1),
        make_layer(tmp_path / "b", empty, (offset, 0, 0)),
    )
    with pytest.raises(WiremillError, match=cause):
        scoring.evaluate(*(Layer.open(to_url(layer)) for layer in layers), UNLISTED)


def test_the_worst_errors_name_their_parts_and_a_place_in_the_smaller(tmp_path):
    truth = np.repeat(np.uint64([1, 2, 3, 4]), [10, 6, 10, 3]) * np.ones((2, 3, 1), "u8")
    found = np.repeat(np.uint64([2**63, 7, 8, 9]), [16, 6, 4, 3]) * np.ones((2, 3, 1), "u8")
    paths = (make_layer(tmp_path / n, a, (5, 6, 100)) for n, a in (("a", found), ("b", truth)))
    scores = scoring.evaluate(*(Layer.open(to_url(path)) for path in paths), UNLISTED)
    (merge,), (split,) = scores["worst_merges"], scores["worst_splits"]
    assert (merge["segments"], merge["cells"]) == ([str(2**63)], ["1", "2"])
    assert (split["segments"], split["cells"]) == (["7", "8"], ["3"])
    assert (merge["place"], split["place"]) == ([113, 6, 5], [124, 6, 5])
    assert (merge["voi"], split["voi"]) == pytest.approx((scores["voi_merge"], scores["voi_split"]))
