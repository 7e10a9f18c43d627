import numpy as np
import pytest

from tests.helpers import cli, write_spec
from wiremill.engine.settings import validate
from wiremill.errors import WiremillError
from wiremill.nets import augment, targets
from wiremill.nets.models import Model
from wiremill.nets.recipe import Recipe
from wiremill.nets.training import Training
from wiremill.volumes.store import to_url

SMALL = {"architecture": {"widths": [8, 8]}, "patch": [32, 32, 4]}


def recipe(sample, output, **keys):
    volume = {key: key for key in ("image", "labels", "clefts")} | {"synapses": "synapses.csv"}
    return validate(Recipe, {"output": str(output), "volumes": [volume]} | SMALL | keys, sample)


@pytest.mark.parametrize("task", ["affinities", "clefts", "partners"])
def test_the_loss_falls(task, sample, tmp_path):
    losses = []
    training = Training(
        recipe(sample, tmp_path / "model", task=task, steps=150, learning_rate=0.01)
    )
    training.run(lambda step, loss: losses.append(loss))
    assert np.mean(losses[-30:]) < 0.85 * np.mean(losses[:10])
    assert Model.open(to_url(tmp_path / "model"), task).card.resolution == (12, 12, 30)


def test_resuming_gives_the_same_model_and_other_settings_are_refused(sample, tmp_path):
    Training(recipe(sample, tmp_path / "straight", steps=12)).run()
    first = Training(recipe(sample, tmp_path / "resumed", steps=12))

    def interrupt(step, loss):
        if step == 5:
            first.checkpoint()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        first.run(interrupt)
    second = Training(recipe(sample, tmp_path / "resumed", steps=12))
    assert second.step == 5
    second.run()
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "straight").read_bytes()
    with pytest.raises(WiremillError, match="other settings"):
        Training(recipe(sample, tmp_path / "resumed", steps=13))


def test_fine_tuning_from_the_command_line(sample, tmp_path):
    volumes = [{"image": sample / "image", "labels": sample / "labels"}]
    keys = {
        "volumes": volumes,
        "start_from": "starter",
        "patch": [32, 32, 4],
        "learning_rate": 1e-5,
    }
    cli("train", write_spec(tmp_path / "spec.json", output="tuned", **keys), "--set", "steps=3")
    starter, tuned = (Model.open(n, "affinities") for n in ("starter", to_url(tmp_path / "tuned")))
    assert tuned.card.steps == starter.card.steps + 3
    assert (
        0 < np.abs(tuned.weights()["head.weight"] - starter.weights()["head.weight"]).max() < 1e-3
    )


def test_each_affinity_target_looks_one_voxel_back():
    labels = np.random.default_rng(0).integers(0, 3, (4, 5, 6))
    target, weight = targets.affinities(labels, np.ones(labels.shape, bool))
    for (channel, z, y, x), value in np.ndenumerate(target):
        before = [(z, y, x - 1), (z, y - 1, x), (z - 1, y, x)][channel]
        assert (weight[channel, z, y, x] > 0) == (min(before) >= 0)
        assert value == (min(before) >= 0 and labels[z, y, x] == labels[before] != 0)
    np.testing.assert_allclose((weight * target).sum(), (weight * (1 - target)).sum(), rtol=1e-4)


@pytest.mark.parametrize("seed", range(10))
def test_warping_moves_image_and_labels_alike(seed):
    patch = (4, 24, 32)
    z, y, x = np.indices(augment.source_shape(patch))
    image, moved = augment.warp(1000 * z + y + x, [z, y, x], patch, np.random.default_rng(seed))
    assert image.shape == patch
    assert np.abs(image - (1000 * moved[0] + moved[1] + moved[2])).max() <= 1.01
