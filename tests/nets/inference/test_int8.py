"""Nets in 8-bit integers against torch, and the tiles on which they run."""

import os
import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.helpers import invoke, make_layer, read, run, write_spec
from wiremill.errors import WiremillError
from wiremill.nets.architectures.architecture import Architecture
from wiremill.nets.architectures.unet import UNet
from wiremill.nets.architectures.unet_graph import Graph
from wiremill.nets.contrast import normalise
from wiremill.nets.inference import backends, tiles
from wiremill.nets.models import Model, save_model
from wiremill.nets.training.calibration import calibrated
from wiremill.volumes.store import to_url

pytestmark = pytest.mark.skipif(not backends.int8_is_fastest(), reason="int8 is for x86 CPUs")


def random_net(**keys):
    torch.manual_seed(0)
    card = Model.open("starter", "affinities").card
    card = card.model_copy(update={"architecture": Architecture(**keys), "calibration": None})
    net = UNet(card.architecture, 1, len(card.heads))
    for _ in range(20):  # so that the norms have statistics of their own
        net(torch.randn(1, 1, 4, 16, 16))
    return card, net.eval(), {name: own.numpy() for name, own in net.state_dict().items()}


@pytest.mark.parametrize(
    "keys",
    [
        {"widths": [5]},
        {"widths": [4, 6, 8], "blocks": "full", "flat_levels": 0, "head": [5, 1]},
        {"widths": [4, 6, 8], "isotropic": True, "head": [3]},
    ],
)
def test_the_graph_is_torchs_net(keys):
    card, net, weights = random_net(**keys)
    inputs = np.random.default_rng(0).normal(size=(1, 7, 16, 24)).astype("f4")
    graph = Graph(card, weights, inputs.shape[1:])
    expected = net(torch.from_numpy(inputs)[None])[0, :3].sigmoid().detach().numpy()
    assert expected.std() > 0.01
    np.testing.assert_allclose(graph.compile([graph.probabilities])(inputs)[0], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("task", "voxel"),
    [("affinities", None), ("affinities", (8, 8, 8)), ("clefts", None), ("semantic", None)],
)
def test_a_starter_in_int8_is_close_to_float32(task, voxel, tissue):
    model, inputs = Model.open("starter", task, voxel), normalise(tissue.image[:12, :96, :96])[None]
    rounded, exact = (backends.predict(model, own, inputs) for own in ("auto", "float32"))
    assert 0 < np.abs(rounded - exact).mean() < 0.05 * exact.std((1, 2, 3)).mean()


_ANSWER = """
import sys, numpy as np
from wiremill.nets.inference import backends
from wiremill.nets.models import Model, save_model
answer = backends.predict(Model.open("starter", "clefts"), "auto", np.load(sys.argv[1]))
np.save(sys.argv[2], answer)
print([name for name, module in sys.modules.items() if module and "telemetry" in name])
"""


def test_older_instructions_give_the_same_answer_and_nothing_reports_usage(tissue, tmp_path):
    np.save(tmp_path / "in", inputs := normalise(tissue.image[:10, :64, :64])[None])
    environment = os.environ | {"ONEDNN_MAX_CPU_ISA": "SSE41", "HOME": str(tmp_path), "CI": ""}
    command = [sys.executable, "-c", _ANSWER, tmp_path / "in.npy", tmp_path / "out.npy"]
    assert subprocess.check_output(command, env=environment, text=True) == "[]\n"
    assert {path.name for path in tmp_path.iterdir()} == {"in.npy", "out.npy"}
    here = backends.predict(Model.open("starter", "clefts"), "auto", inputs)
    assert np.abs(np.load(tmp_path / "out.npy") - here).mean() < 0.005 * here.std()


def test_a_net_that_rounding_would_spoil_gets_no_calibration():
    card, _, weights = random_net(widths=[8])
    inputs = list(np.random.default_rng(0).normal(size=(4, 1, 6, 32, 32)).astype("f4"))
    assert calibrated(card, weights, inputs).calibration
    weights["stem.bias"][0] = 1000  # one feature map then takes up the whole range,
    weights["down.0.first.0.weight"][:, 0] = 0  # though it counts for nothing
    assert not calibrated(card, weights, inputs).calibration


def test_an_older_model_is_calibrated_without_training(sample, tmp_path):
    volumes = [{"image": sample / "image", "clefts": sample / "clefts"}]
    starter = Model.open("starter", "clefts")
    card = starter.card.model_copy(update={"calibration": None, "format_version": 1})
    save_model(to_url(tmp_path / "old"), card, starter.weights())
    keys = {"task": "clefts", "start_from": "old", "volumes": volumes, "steps": 0}
    invoke("train", write_spec(tmp_path / "t.json", output="mine", patch=[48, 48, 8], **keys))
    old, new = (Model.open(to_url(tmp_path / name), "clefts") for name in ("old", "mine"))
    assert not old.card.calibration
    assert 0 < new.card.calibration.difference < 0.05
    np.testing.assert_equal(new.weights(), old.weights())


def test_a_calibration_that_does_not_fit_its_net_is_an_error(tissue, tmp_path):
    model = Model.open("starter", "affinities")
    short = model.card.calibration.model_copy(update={"ranges": (1.0, 2.0)})
    card = model.card.model_copy(update={"calibration": short, "joins": None})
    save_model(url := to_url(tmp_path / "model"), card, model.weights())
    with pytest.raises(WiremillError, match="do not fit its card"):
        backends.predict(Model.open(url, "affinities"), "auto", np.ones((1, 4, 16, 16), "f4"))


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "_TILE", (7, 96, 40))
    monkeypatch.setattr(tiles, "_CUBIC_TILE", (8, 24, 24))


@pytest.mark.parametrize(
    "resolution", [(30.0, 12.0, 12.0), (14.0, 4.1, 4.1), (40.0, 4.1, 4.1), (50.0, 19.0, 19.0)]
)
def test_tiles_give_the_same_for_any_chunks(resolution, small_tiles, tissue, tmp_path):
    image = tissue.image[:15, :21, :131]
    inputs = {"image": make_layer(tmp_path / "image", image, (1, -20, 7), resolution)}
    whole = run(tmp_path / "a", inputs=inputs, affinities={"chunk_size": [512, 512, 80]})
    parts = run(tmp_path / "b", inputs=inputs, affinities={"chunk_size": [9, 50, 2]})
    assert len(parts) > len(whole)
    assert read(tmp_path / "a/affinities").std() > 30
    np.testing.assert_array_equal(read(tmp_path / "a/affinities"), read(tmp_path / "b/affinities"))


def test_tiles_leave_no_seam(small_tiles, tissue, tmp_path):
    """Across a tile's face, affinities must change about as much as they do in one large patch."""
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:14, :96, :160])}
    run(tmp_path / "one", inputs=inputs, affinities={"patch_size": [256, 256, 16]})
    run(tmp_path / "many", inputs=inputs, affinities={})
    one, many = (read(tmp_path / name / "affinities") / 255 for name in ("one", "many"))
    assert 0 < np.abs(many - one).mean() < 0.03
    for axis, faces in ((1, [6]), (3, [39, 79, 119])):
        steps = [np.abs(np.diff(own, axis=axis).take(faces, axis)).mean() for own in (many, one)]
        assert steps[0] < 1.1 * steps[1]
