"""The layer of classes lies where the image does, and never claims what was not taught."""

import h5py
import numpy as np
import pytest

from tests.helpers import invoke, make_layer, plan_of, read, run, write_spec
from tests.tissue.drawn import answer_by, model_file
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.nets import contrast
from wiremill.review.overview import Overview
from wiremill.review.viewer.neuroglancer_state import viewer_state
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_nearest
from wiremill.volumes.store import to_url

VOXEL, CORNER, SHAPE = (30.0, 12.0, 12.0), (7, -35, 1003), (30, 110, 130)


def noise(shape=SHAPE):
    return np.random.default_rng(0).integers(1, 20, shape, np.uint8)


def by_grey(image):
    """Myelin where it is bright. Vessel would win, had it been taught."""
    return [np.full_like(image, 110), 0 * image, image, np.full_like(image, 999)]


@pytest.fixture
def grey_net(tmp_path, monkeypatch):
    monkeypatch.setattr(contrast, "normalise", lambda patch: np.nan_to_num(patch, nan=200))
    answer_by(monkeypatch, by_grey)
    return {"model": model_file(tmp_path / "model", ("nucleus", "vessel"))}


def test_classes_are_coarse_and_lie_on_the_image(tmp_path, grey_net):
    bright = np.zeros(SHAPE, bool)
    bright[8:21, 30:83, 41:97] = True
    image = make_layer(tmp_path / "image", noise() + bright * np.uint8(200), CORNER, VOXEL)
    run(tmp_path / "run", inputs={"image": image}, tissue=grey_net, report=True)

    layer = Layer.open(to_url(tmp_path / "run/tissue"))
    assert layer.resolution == (64, 64, 64)
    assert sum(f.stat().st_size for f in layer.store.path.glob("*/*")) < bright.size / 50
    box = layer.bounds
    centres = [(np.arange(*ends) + 0.5) * 64 for ends in zip(box.start, box.stop, strict=True)]
    ends = (np.add([(8, 30, 41), (21, 83, 97)], CORNER) * VOXEL).T
    z, y, x = ((own > a) & (own < b) for own, (a, b) in zip(centres, ends, strict=True))
    found, wanted = read(tmp_path / "run/tissue"), np.where(z[:, None, None] & y[:, None] & x, 3, 1)
    inside = wanted == 3  # smoothing rounds off its edges
    assert (found[~inside] == 1).all()
    assert (found == wanted)[inside].mean() > 0.85
    assert (np.argwhere(found == 3).min(0) == np.argwhere(wanted == 3).min(0)).all()
    assert (np.argwhere(found == 3).max(0) == np.argwhere(wanted == 3).max(0)).all()

    assert "not taught nucleus or vessel" in (tmp_path / "run/report.html").read_text()
    assert not (tmp_path / "run/somata.csv").exists()
    state = viewer_state(Overview(RunFolder.at(to_url(tmp_path / "run"))), str)
    assert [(own["name"], own["visible"]) for own in state["layers"]][1] == ("tissue", True)

    reused = {"inputs": {"tissue": str(tmp_path / "run/tissue")}, "tissue": {"somata": True}}
    with pytest.raises(WiremillError, match=r"behind inputs\.tissue was not taught"):
        plan_of(tmp_path / "other", **reused)


def test_chunks_change_nothing(tmp_path, monkeypatch):
    answer_by(monkeypatch, lambda image: 9 + np.stack([image, -image, image[::-1], 0 * image]))
    inputs = {"image": make_layer(tmp_path / "image", noise(), CORNER, VOXEL, (32, 128, 128))}
    keys = {"model": model_file(tmp_path / "model"), "somata": False}
    for name, chunk in (("whole", [99, 99, 99]), ("parts", [13, 8, 7])):
        run(tmp_path / name, inputs=inputs, tissue=keys | {"chunk_size": chunk})
    assert len(np.unique(read(tmp_path / "whole/tissue"))) > 2
    np.testing.assert_array_equal(read(tmp_path / "whole/tissue"), read(tmp_path / "parts/tissue"))


def test_short_gaps_are_bridged_and_long_ones_are_unknown(tmp_path, grey_net):
    image, hidden = noise((60, 48, 48)), np.zeros((60, 48, 48), np.uint8)
    image[4:20:3], image[30:46], hidden[..., 32:] = 0, 0, 1
    arrays = {"image": image, "output_mask": hidden}
    inputs = {role: make_layer(tmp_path / role, own) for role, own in arrays.items()}
    run(tmp_path / "run", inputs=inputs, tissue=grey_net)
    layer, box = Layer.open(to_url(tmp_path / "run/tissue")), Layer.open(to_url(inputs["image"]))
    classes = read_nearest(layer, box.bounds, VOXEL)
    assert (classes[:28, :, :32] == 1).all()
    assert not classes[33:43].any()
    assert not classes[..., 32:].any()


def test_the_starter_refuses_what_it_was_not_taught(tmp_path):
    image = make_layer(tmp_path / "image", noise((4, 8, 8)), resolution=(40.0, 3.5, 3.5))
    keys = {"output": "run", "inputs": {"image": image}}
    said = invoke("check", write_spec(tmp_path / "spec.json", **keys, tissue={"mask": ["myelin"]}))
    assert "not taught nucleus or vessel" in said
    for wish, problem in (({"somata": True}, "nucleus"), ({"mask": ["vessel"]}, "vessel")):
        with pytest.raises(WiremillError, match=f"class {problem}, which the starter was not"):
            invoke("check", write_spec(tmp_path / "spec.json", **keys, tissue=wish))


@pytest.mark.parametrize(
    ("value", "keys", "problem"),
    [
        (7, {"somata": True}, "holds the class 7"),
        (1, {}, "say what it is for"),
        (1, {"model": "mine"}, "remove one"),
        (1, {"mask": ["fissure"]}, "should be 'neuropil'"),
        (1, {"mask": ["nucleus"], "somata": True}, "a masked nucleus"),
        (1, {"min_nucleus": 1e10}, "cubic micrometres"),
    ],
)
def test_bad_input_is_named(tmp_path, value, keys, problem):
    inputs = {"tissue": make_layer(tmp_path / "classes", np.full((2, 4, 4), value, np.uint8))}
    with pytest.raises(WiremillError, match=problem):
        invoke("check", write_spec(tmp_path / "s.json", output="run", inputs=inputs, tissue=keys))


def test_the_starter_masks_the_myelinated_axon_of_other_cortex(tmp_path, data):
    with h5py.File(data / "kasthuri/dev.h5") as file:
        raw, axon = file["raw"][60:72, :448, :448], file["labels"][60:72, :448, :448] == 41
    keys = {"inputs": {"image": make_layer(tmp_path / "image", raw, chunk=(12, 256, 256))}}
    run(tmp_path / "run", **keys, tissue={"mask": ["myelin"]}, semantic={})
    masked = ~read(tmp_path / "run/semantic").any(0)
    assert (masked & axon).sum() / (masked | axon).sum() > 0.7
