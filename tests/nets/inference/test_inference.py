import json
import pickle

import numpy as np
import pytest
import safetensors.numpy
import torch
from cloudvolume import CloudVolume

from tests.helpers import make_layer, read, run
from wiremill.errors import WiremillError
from wiremill.nets.architectures.unet import UNet
from wiremill.nets.inference.blending import Patches, blend
from wiremill.nets.inference.orientations import averaged
from wiremill.nets.inference.predictor import Predictor
from wiremill.nets.inference.runner import Runner
from wiremill.nets.models import Model, save_model
from wiremill.nets.training import targets
from wiremill.segmentation.model_check_stage import ModelCheck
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

    def predict(box):
        patch = image[box.within(everything)]
        return np.stack([patch, patch - patch.mean()])

    def blended(box):
        return blend(predict, box, patches, 2)

    whole = blended(bounds)
    np.testing.assert_allclose(whole[0], image[bounds.within(everything)], atol=1e-5)
    for box in Grid(bounds, triple(rng.integers(8, 30, 3))):
        np.testing.assert_array_equal(blended(box), whole[:, *box.within(bounds)])


SMALL = {"patch_size": [48, 48, 8], "overlap": [12, 12, 2]}


@pytest.mark.parametrize(
    ("shape", "resolution", "keys"),
    [
        ((13, 90, 70), (30.0, 12.0, 12.0), {}),
        ((1, 5, 3), (30.0, 12.0, 12.0), {"orientations": 16}),
        ((23, 131, 99), (11.23, 5.0, 7.0), {"dtype": "float32"}),
        ((5, 43, 44), (50.0, 17.0, 17.0), {}),
    ],
)
def test_affinities_are_the_same_for_two_chunk_sizes(shape, resolution, keys, tissue, tmp_path):
    image, rng = tissue.image[tuple(map(slice, shape))], np.random.default_rng(0)
    inputs = {"image": make_layer(tmp_path / "image", image, (1, -20, 7), resolution)}
    if shape[0] > 1:
        for mask in ("input_mask", "output_mask"):
            blocks, size = (rng.random((4, 9, 9)) < 0.3).view("u1"), (300.0, 250.0, 250.0)
            inputs[mask] = make_layer(tmp_path / mask, blocks, (0, -2, 0), size)
    for name, chunk in (("a", [512, 512, 80]), ("b", [41, 50, 7])):
        run(tmp_path / name, inputs=inputs, affinities=SMALL | keys | {"chunk_size": chunk})
    affinities = read(tmp_path / "a/affinities")
    assert affinities.shape == (3, *shape)
    assert affinities.any()
    np.testing.assert_array_equal(affinities, read(tmp_path / "b/affinities"))


def test_patch_borders_leave_no_seam(tissue, tmp_path):
    """The error against one large patch must not jump where a small one ends."""
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:14, :96, :160])}
    for name, side in (("one", 256), ("many", 72)):
        run(tmp_path / name, inputs=inputs, affinities={"patch_size": [side, 256, 16]})
    error = read(tmp_path / "many/affinities") / 255 - read(tmp_path / "one/affinities") / 255
    jumps = np.abs(np.diff(error)).mean((0, 1, 2))
    patches = Patches(Box.at((0, 0, 0), error.shape[1:]), (16, 256, 72), (4, 24, 24), (1, 8, 8))
    ends = {x for box in patches.touching(patches.bounds) for x in (box.start[2], box.stop[2])}
    borders = [x - 1 for x in ends if 0 < x < 160]
    assert len(borders) >= 4
    assert jumps[borders].max() < min(0.015, 2 * np.median(jumps))


def test_an_image_with_finer_voxels_is_resampled_for_the_net(tissue, tmp_path):
    image = tissue.image[:8, :64, :64]
    fine, nm = image.repeat(3, 1).repeat(3, 2), 8 / 3  # the starter's pixels are of 8 nm
    layers = {"own": (image, 8.0, True), "fine": (fine, nm, True), "as it is": (fine, nm, False)}
    answers = {}
    for name, (voxels, nm, resample) in layers.items():
        inputs = {"image": make_layer(tmp_path / f"{name} image", voxels, resolution=(30, nm, nm))}
        run(tmp_path / name, inputs=inputs, affinities={"resample": resample})
        answers[name] = read(tmp_path / name / "affinities") / 255
    # An x affinity lies on a voxel's near face, and in the middle of it along y.
    near, far = (answers[name][0, :, 1::3, ::3] for name in ("fine", "as it is"))
    own = answers["own"][0]
    assert np.abs(near - own).mean() < min(0.05, np.abs(far - own).mean() / 2)


def test_masks_hide_the_image_and_spare_the_net(tissue, tmp_path, monkeypatch):
    calls, image = [], tissue.image[:8, :48, :144]
    monkeypatch.setattr(Runner, "_once", lambda _, x: calls.append(x) or np.ones((3, *x.shape[1:])))
    hidden, unseen = np.zeros((2, *image.shape), np.uint8)
    hidden[..., 30:], unseen[3, :, :20] = 1, 1
    inputs = {"image": make_layer(tmp_path / "image", image)}
    inputs |= {
        k: make_layer(tmp_path / k, v) for k, v in (("output_mask", hidden), ("input_mask", unseen))
    }
    settings = {"patch_size": [48, 48, 8], "overlap": [0, 0, 0], "chunk_size": [96, 48, 8]}
    monkeypatch.setattr(ModelCheck, "judge", lambda _: None)  # which would call the net too
    run(tmp_path / "run", inputs=inputs, affinities=settings)
    np.testing.assert_array_equal(read(tmp_path / "run/affinities")[0], 255 * (1 - hidden))
    ((seen,),) = calls
    np.testing.assert_array_equal(seen == 0, unseen[..., :48])
    np.testing.assert_allclose(seen[3, :, 20:].std(), 1, rtol=1e-4)


def test_float_affinities_are_fpzip_that_cloud_volume_reads(tissue, tmp_path):
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:3, :40, :32], (1, 2, 3))}
    run(tmp_path / "run", inputs=inputs, affinities={"dtype": "float32"}, segment={})
    volume = CloudVolume(to_url(tmp_path / "run/affinities"))
    assert volume.encoding == "fpzip"
    np.testing.assert_array_equal(np.asarray(volume[:]).T, read(tmp_path / "run/affinities"))
    assert len(np.unique(volume[:])) > 256
    chunk = next(tmp_path.glob("run/affinities/*/*"))
    chunk.write_bytes(chunk.read_bytes()[:3])
    with pytest.raises(WiremillError, match="is damaged"):
        read(tmp_path / "run/affinities")


@pytest.mark.parametrize("count", [2, 4, 8, 16])
def test_averaging_over_orientations_keeps_each_affinity_on_its_edge(count):
    def perfect(inputs):
        return targets.affinities(inputs[0], np.ones(inputs[0].shape, bool), targets.NEAREST)[0]

    labels = np.random.default_rng(0).integers(1, 3, (1, 4, 5, 6))
    inner = np.s_[:, 1:, 1:, 1:]
    np.testing.assert_array_equal(
        averaged(perfect, labels, count, True)[inner], perfect(labels)[inner]
    )


@pytest.mark.parametrize(("precision", "tolerance"), [("float32", 1e-5), ("auto", 1e-2)])
def test_the_tuned_net_agrees_with_the_plain_one(precision, tolerance):
    model = Model.open("starter", "affinities")
    plain = UNet(model.card.architecture, 1, len(model.card.heads)).eval()
    plain.load_state_dict({key: torch.tensor(value) for key, value in model.weights().items()})
    inputs = np.random.default_rng(0).normal(size=(1, 4, 32, 32)).astype(np.float32)
    expected = plain(torch.from_numpy(inputs)[None])[0, :3].sigmoid().detach().numpy()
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
        (with_card(task="clefts", heads=["cleft"]), "for clefts, not for affinities"),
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
        waves = run(tmp_path / "run", **keys, affinities={"model": url}, redo=["affinities"])
        assert waves == ["affinities/predict", "model_check/judge"]
        results.append(read(tmp_path / "run/affinities").mean())
    assert results[1] < results[0]
