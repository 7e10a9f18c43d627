import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.helpers import invoke, make_layer, plan_of, run, write_spec
from wiremill.adaptation.adapt import adapt
from wiremill.adaptation.request import Request
from wiremill.adaptation.tuning import Tuning
from wiremill.errors import WiremillError
from wiremill.nets.models import Model
from wiremill.volumes.store import to_url

PART = np.s_[8:16, :64, :64]


@pytest.fixture(autouse=True)
def _one_core(monkeypatch):
    monkeypatch.setenv("WIREMILL_CORES", "1")


def painted(tissue, folder):
    labels = tissue.labels[PART].astype(np.uint64)
    labels[[0, 1, 3, 4, 6, 7]] = 0
    labels[5] += (labels[5] > 0) * np.uint64(1000)
    return make_layer(folder / "labels", labels)


def test_a_model_for_bright_membranes_needs_nothing_more_in_the_spec(tissue, tmp_path):
    image = make_layer(tmp_path / "image", 255 - tissue.image[PART])
    labels, model = painted(tissue, tmp_path), tmp_path / "model"
    said = invoke("adapt", image, f"--labels={labels}", f"--output={model}", "--minutes=0.01")
    assert "Before" in said and "scores are within sections" in said
    inputs = {"image": image, "truth": make_layer(tmp_path / "truth", tissue.labels[PART])}
    keys = {"inputs": inputs, "affinities": {"model": str(model)}, "segment": {}}
    assert plan_of(tmp_path / "run", **keys).spec["inputs"]["invert"]
    run(tmp_path / "run", **keys)
    assert json.loads((tmp_path / "run/scores.json").read_text())["voi"] < 1
    with pytest.raises(WiremillError, match="exists; choose another output"):
        invoke("adapt", image, f"--output={model}")


def test_a_model_with_myelin_and_instance_norms_can_be_adapted(tissue, sample, tmp_path):
    volume = {key: sample / key for key in ("image", "labels")} | {"myelin": sample / "clefts"}
    keys = {"architecture": {"norm": "instance", "widths": [4, 8]}, "patch": [32, 32, 4]}
    keys |= {"loss": {"long_range": [[4, 0, 0]]}, "steps": 1, "volumes": [volume]}
    invoke("train", write_spec(tmp_path / "train.json", task="affinities", output="own", **keys))
    image, labels = make_layer(tmp_path / "image", tissue.image[PART]), painted(tissue, tmp_path)
    request = Request.open(to_url(image), to_url(labels), to_url(tmp_path / "model"), 0.01)
    adapt(replace(request, start=to_url(tmp_path / "own")), print)
    card = Model.open(request.output, "affinities").card
    assert card.heads[3] == "myelin" and card.calibration is None


@pytest.mark.parametrize("with_labels", [True, False])
def test_training_that_does_harm_is_not_kept(tissue, tmp_path, monkeypatch, with_labels):
    def spoil(self, example):
        with torch.no_grad():
            self.net.head.weight.mul_(0.01)

    monkeypatch.setattr(Tuning, "_learn", spoil)
    image = make_layer(tmp_path / "image", tissue.image[PART])
    options = [f"--labels={painted(tissue, tmp_path)}"] if with_labels else []
    said = invoke("adapt", image, f"--output={tmp_path / 'model'}", "--minutes=0.01", *options)
    assert "keeps the starter's weights" in said
    names = to_url(tmp_path / "model"), "starter"
    np.testing.assert_equal(*(Model.open(name, "affinities").weights() for name in names))


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (np.zeros((8, 64, 64), "u8"), {}, "has nothing painted within the image"),
        (
            np.ones((8, 64, 64), "u8"),
            {"offset": (0, 900, 0)},
            "has nothing painted within the image",
        ),
        (np.ones((8, 64, 64), "u8"), {"resolution": (30, 4, 4)}, "has voxels of 4 x 4 x 30 nm"),
        (np.ones((8, 64, 64), "f4"), {}, "one channel of integer ids"),
        (np.ones((1, 9, 9), "u8"), {}, "too little is painted"),
    ],
)
def test_unusable_labels_are_refused_and_nothing_is_written(
    tissue, tmp_path, labels, options, message
):
    image = make_layer(tmp_path / "image", tissue.image[8:12, :48, :48])
    layer = make_layer(tmp_path / "labels", labels, **options)
    with pytest.raises(WiremillError, match=message):
        invoke("adapt", image, f"--labels={layer}", f"--output={tmp_path / 'model'}")
    assert not (tmp_path / "model").exists()


def test_a_file_that_took_the_output_s_name_meanwhile_is_kept(tissue, tmp_path, monkeypatch):
    def improve(*_):
        (tmp_path / "model").write_text("another's")
        return SimpleNamespace(joins=None)

    monkeypatch.setattr("wiremill.adaptation.adapt.improve", improve)
    image = make_layer(tmp_path / "image", tissue.image[:16, :128, :128])
    with pytest.raises(WiremillError, match="model exists"):
        invoke("adapt", image, "--output", tmp_path / "model", "--minutes=0.1")
    assert (tmp_path / "model").read_text() == "another's"
