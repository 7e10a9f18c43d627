import json
import pickle

import numpy as np
import pytest
import safetensors.numpy
import torch

from tests.helpers import make_layer, read, run
from wiremill.errors import WiremillError
from wiremill.nets.blending import Patches, blend
from wiremill.nets.models import Model, save_model
from wiremill.nets.predictor import Predictor
from wiremill.nets.unet import UNet
from wiremill.volumes.box import Box, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.store import to_url


@pytest.mark.parametrize("seed", range(25))
def test_blending_keeps_what_patches_agree_on_and_ignores_chunks(seed):
    rng = np.random.default_rng(seed)
    bounds = Box.at(rng.integers(-30, 30, 3), rng.integers(1, 40, 3))
    size = triple(rng.integers([2, 1, 1], [9, 4, 4]) * [1, 8, 8])
    patches = Patches(bounds, size, triple(rng.integers(0, np.array(size) // 2 + 1)), (1, 8, 8))
    assert all(np.less_equal(patches.shape, size))
    everything = patches.context(bounds)
    image = rng.random(everything.shape, np.float32)

    def predict(patch):
        return np.stack([patch, patch - patch.mean()])

    def blended(box):
        return blend(predict, image[patches.context(box).within(everything)], box, patches, 2)

    whole = blended(bounds)
    np.testing.assert_allclose(whole[0], image[bounds.within(everything)], atol=1e-5)
    for box in Grid(bounds, triple(rng.integers(8, 30, 3))):
        np.testing.assert_array_equal(blended(box), whole[:, *box.within(bounds)])


@pytest.mark.parametrize("shape", [(13, 90, 70), (1, 5, 3)])
def test_affinities_are_the_same_for_two_chunk_sizes(shape, tissue, tmp_path):
    image = tissue.image[tuple(map(slice, shape))]
    inputs = {"image": make_layer(tmp_path / "image", image, (1, -20, 7))}
    patches = {"patch_size": [48, 48, 8], "overlap": [12, 12, 2]}
    for name, chunk in (("a", [512, 512, 80]), ("b", [41, 50, 7])):
        run(tmp_path / name, inputs=inputs, affinities=patches | {"chunk_size": chunk})
    affinities = read(tmp_path / "a/affinities")
    assert affinities.shape == (3, *shape)
    assert affinities.any()
    np.testing.assert_array_equal(affinities, read(tmp_path / "b/affinities"))


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-5), ("auto", 1e-2)])
def test_the_tuned_net_agrees_with_the_plain_one(precision, tolerance):
    model = Model.open("starter", "affinities")
    plain = UNet(model.card.architecture, "affinities").eval()
    plain.load_state_dict({key: torch.tensor(value) for key, value in model.weights().items()})
    inputs = np.random.default_rng(0).normal(size=(1, 4, 32, 32)).astype(np.float32)
    expected = plain(torch.from_numpy(inputs)[None])[0].sigmoid().detach().numpy()
    assert np.abs(Predictor(model, precision)(inputs) - expected).mean() < tolerance


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_files_that_are_not_whole_models_are_refused_and_no_pickle_runs(tmp_path):
    starter, file = Model.open("starter", "affinities"), tmp_path / "model"
    card, weights = starter.card.model_dump(), starter.weights()

    def with_card(**changes):
        return safetensors.numpy.save(weights, {"wiremill": json.dumps(card | changes)})

    for content, cause in [
        (pickle.dumps(Trap(tmp_path / "sprung")), "not a whole wiremill model"),
        (with_card()[:-100], "not a whole wiremill model"),
        (safetensors.numpy.save(weights), "not a whole wiremill model"),
        (with_card(format_version=99), "newer wiremill"),
        (with_card(task="clefts"), "for clefts, not for affinities"),
        (with_card(architecture={"widths": [8, 16]}), "do not fit its architecture"),
    ]:
        file.write_bytes(content)
        with pytest.raises(WiremillError, match=cause):
            Model.open(to_url(file), "affinities")
    assert not (tmp_path / "sprung").exists()


def test_new_weights_at_the_same_path_repeat_inference(tissue, tmp_path):
    starter, url = Model.open("starter", "affinities"), to_url(tmp_path / "model")
    keys = {"inputs": {"image": make_layer(tmp_path / "image", tissue.image[:2, :32, :32])}}
    weights, results = starter.weights(), []
    for bias in (0, -5):
        save_model(url, starter.card, weights | {"head.bias": weights["head.bias"] + bias})
        assert run(tmp_path / "run", **keys, affinities={"model": url}) == ["affinities/predict"]
        results.append(read(tmp_path / "run/affinities").mean())
    assert results[1] < results[0]
