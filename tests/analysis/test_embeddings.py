import csv
import json
import shutil

import numpy as np
import pyarrow.parquet
import pytest
import torch
from scipy.special import logsumexp

from tests.helpers import contents, invoke, make_layer, plan_of, run, stages_of, write_spec
from wiremill.analysis.embeddings import embeddings_stage, pairs
from wiremill.analysis.embeddings.classifier import Classifier
from wiremill.analysis.embeddings.model import Encoder, EncoderModel
from wiremill.analysis.embeddings.net import load_encoder, new_net
from wiremill.analysis.embeddings.recipe import EmbeddingRecipe
from wiremill.analysis.embeddings.simclr import EmbeddingTraining, contrastive_loss
from wiremill.engine import shuffle
from wiremill.engine.settings import validate
from wiremill.errors import WiremillError

VOXEL, OFFSET, BIG = (33.0, 32.0, 32.0), (5, -20, 100), 1 << 63
THIN, THICK = ([BIG + first + n for n in range(6)] for first in (1, 11))
TINY = {"view": 13, "widths": [8, 8], "dimensions": 4}


def tubes():
    """Six thin dark tubes and six thick bright ones along x, on voxels like the starter's."""
    rng, (z, y, x) = np.random.default_rng(0), np.indices((26, 84, 48))
    cells, image = np.zeros(z.shape, np.uint64), rng.normal(128, 20, z.shape)
    for n in range(6):
        for cell, depth, radius, light in ((THIN[n], 4, 2.1, -40), (THICK[n], 17, 5.5, 40)):
            inside = np.hypot(z - depth, y - 7 - 14 * n - np.sin(x / 9 + n)) < radius
            cells[inside], image[inside] = cell, image[inside] + light
    return image.clip(0, 255).astype(np.uint8), cells


def layers(folder, image, cells, voxel=VOXEL):
    named = {"image": image, "segmentation": cells}
    return {k: make_layer(folder / k, own, OFFSET, voxel, (32, 64, 64)) for k, own in named.items()}


def table(path):
    read = pyarrow.parquet.read_table(path).to_pydict()
    types = {"id": np.uint64, "cell_id": np.uint64}
    return {name: np.array(values, types.get(name)) for name, values in read.items()}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    return layers(tmp_path_factory.mktemp("tubes"), *tubes())


@pytest.fixture(scope="module")
def output(inputs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("embedded") / "run"
    run(folder, inputs=inputs, embeddings={"precision": "float32"})
    return folder


def test_a_nodes_embedding_is_the_net_on_its_own_cell_and_a_cells_is_their_mean(output):
    (image, cells), nodes = tubes(), table(output / "node_embeddings.parquet")
    image = (image - image.mean((1, 2), keepdims=True)) / image.std((1, 2), keepdims=True)
    voxels = np.stack([nodes[axis] for axis in "zyx"], 1) - OFFSET
    assert (cells[tuple(voxels.T)] == nodes["cell_id"]).all()
    views = []
    for (z, y, x), cell in zip(voxels, nodes["cell_id"], strict=True):
        whole = np.pad([cells == cell, image * (cells == cell)], [(0, 0), *[(20, 20)] * 3])
        views.append(whole[:, z : z + 41, y : y + 41, x : x + 41].astype(np.float32))
    expected = load_encoder(EncoderModel.open("starter"), "float32")(np.stack(views))
    np.testing.assert_allclose(nodes["embedding"], expected, atol=1e-3)

    means = table(output / "embeddings.parquet")
    assert means["id"].tolist() == THIN + THICK
    for cell, count, mean in zip(means["id"], means["nodes"], means["embedding"], strict=True):
        own = nodes["cell_id"] == cell
        assert 2 <= count == own.sum() <= 6
        np.testing.assert_allclose(mean, expected[own].mean(0), atol=1e-3)
    assert means["radius_nm"][:6].max() < 100 < means["radius_nm"][6:].min()


def test_finer_voxels_give_nodes_in_their_cells_and_nearly_the_same_embeddings(output, tmp_path):
    image, cells = (own.repeat(3, 2).repeat(2, 1) for own in tubes())
    inputs = layers(tmp_path, 255 - image, cells, (33.0, 16.0, 32 / 3)) | {"invert": True}
    run(tmp_path / "run", inputs=inputs, embeddings={"chunk_size": [48, 42, 26]})
    nodes = table(tmp_path / "run/node_embeddings.parquet")
    at = tuple(nodes[axis] - first for axis, first in zip("zyx", OFFSET, strict=True))
    assert (cells[at] == nodes["cell_id"]).all()
    ours, theirs = (table(own / "embeddings.parquet") for own in (output, tmp_path / "run"))
    apart = np.linalg.norm(ours["embedding"][:, None] - theirs["embedding"], axis=2)
    assert apart.diagonal().max() < apart[:6, 6:].min() / 2


def test_the_way_that_nodes_travel_changes_nothing(inputs, tmp_path, monkeypatch):
    keys = {"inputs": inputs, "embeddings": {"chunk_size": [48, 28, 26], "spacing": 5000}}
    monkeypatch.setattr(embeddings_stage, "_NODES_A_PART", 1)  # so that some parts are empty
    run(tmp_path / "direct", **keys)
    monkeypatch.setattr(shuffle, "DIRECT", 2)
    assert "embeddings/bundle" in run(tmp_path / "bundled", **keys)
    assert contents(tmp_path / "direct") == contents(tmp_path / "bundled")
    assert len(list((tmp_path / "direct/embeddings.parquet").iterdir())) == 32
    found = json.loads(invoke("similar", tmp_path / "direct", THIN[0], "--json"))
    assert sorted(int(own["id"]) for own in found) == THIN[1:] + THICK


def test_similar_cells_come_in_the_order_of_their_cosines(output):
    cells = table(output / "embeddings.parquet")
    units = cells["embedding"] / np.linalg.norm(cells["embedding"], axis=1, keepdims=True)
    found = json.loads(invoke("similar", output, THICK[0], "--count=5", "--json"))
    assert {own["id"] for own in found} == set(map(str, THICK[1:]))
    assert [own["similarity"] for own in found] == pytest.approx(sorted(units @ units[6])[-2:-7:-1])
    assert str(THICK[1]) in invoke("similar", output, THICK[0])
    assert json.loads(invoke("similar", output, THICK[0], "--min-nodes=9", "--json")) == []
    for cell, cause in ((7, "cell 7 has no embedding"), (1 << 64, "a cell's id is")):
        with pytest.raises(WiremillError, match=cause):
            invoke("similar", output, cell)


def test_a_few_labels_by_id_or_by_point_classify_the_rest(output, tmp_path):
    formula = "=1+$x^$"
    lines = [f"{THIN[0]};;;;thin", f"{THIN[3]};;;; thin", f"{THIN[4]};;;;", ";110;-13;22;{0}"]
    text = "\n".join(["ID;x;y;z;Label", *lines, f"{THICK[2]};;;;{{0}}"]).format(formula)
    (tmp_path / "labels.csv").write_text(text, "utf-8-sig")
    result = json.loads(invoke("classify", output, tmp_path / "labels.csv", "--json"))
    with (output / "analysis/classify/cells.csv").open() as file:
        cells = {int(row["id"]): row for row in csv.DictReader(file)}
    assert [cells[n]["label"] for n in THIN + THICK] == ["thin"] * 6 + [f"'{formula}"] * 6
    given = [n for n, row in cells.items() if row["given"] == "True" and not row["probability"]]
    assert given == [THIN[0], THIN[3], THICK[0], THICK[2]]
    assert result["labels"]["thin"].items() >= {"cells": 6, "given": 2, "right": 2}.items()
    assert len(result["warnings"]) == 2 and "too few" in result["warnings"][0]
    assert (output / "analysis/classify/map.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(WiremillError, match="must not learn from its own answers"):
        invoke("classify", output, output / "analysis/classify/cells.csv")
    (corrected := output / "analysis/classify/cells.csv").write_text("id,label")
    with pytest.raises(WiremillError, match=r"cells.csv has changed"):
        invoke("classify", output, tmp_path / "labels.csv")
    assert corrected.read_text() == "id,label"


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "labels no cell"),
        ([f"{THIN[0]},,,,a", f"{THIN[1]},,,,a"], "two labels or more"),
        ([f"{THIN[0]},,,,a", f"{THIN[1]},,,,a", f"{THIN[2]},,,,b"], "only one cell has .* 'b'"),
        ([f"{THIN[0]},,,,axon", f"{THIN[1]},,,,Axon"], "line 3: 'Axon' is spelt 'axon'"),
        ([f"{THICK[0]},,,,a", ",110,-13,22,b"], f"line 3: cell {THICK[0]} has the label 'a'"),
        (["9.22337E+18,,,,a"], "line 2: id must be a whole number with all its digits"),
        (["3,,,,a", "4,,,,b"], "cell 3 has no embedding, nor have 1 more"),
        ([",100,-20,5,a"], "line 2: the point is on no segment"),
        ([",3200,-20,5,a"], "line 2: the point is outside"),
        ([",110,-13,,a"], "line 2: it needs an id, or x, y and z"),
        (["1,110,-13,22,a"], f"line 2: the point is in cell {THICK[0]}, and not in 1;"),
        (["3,,,,\x1b[2Ja"], "cannot be shown"),
    ],
)
def test_faulty_labels_are_refused_and_nothing_is_written(output, tmp_path, lines, cause):
    (tmp_path / "labels.csv").write_text("\n".join(["id,x,y,z,label", *lines]))
    with pytest.raises(WiremillError, match=cause):
        invoke("classify", output, tmp_path / "labels.csv", "--to", tmp_path / "classes")
    assert not list(tmp_path.glob("classes/*"))


def test_labels_that_the_embeddings_cannot_tell_apart_get_a_warning():
    rng, labels = np.random.default_rng(0), np.repeat(["a", "b"], 12)
    noise = rng.normal(size=(24, 32))
    assert "do not rely on it" in Classifier(noise, labels).warnings()[0]
    clear = Classifier(noise + 12 * np.eye(32)[(labels == "a") * 1], labels)
    assert not clear.warnings()
    found = clear(np.eye(32)[:3])
    assert found["label"][:2].tolist() == ["b", "a"]
    assert found["unfamiliar"].tolist() == [False, False, True]


def test_results_of_another_segmentation_are_not_used(output, inputs, tmp_path):
    folder = shutil.copytree(output, tmp_path / "run")
    other = make_layer(tmp_path / "other", tubes()[1][:, ::-1], OFFSET, VOXEL)
    run(folder, inputs=inputs | {"segmentation": other}, cells={})
    with pytest.raises(WiremillError, match="goes with another segmentation"):
        invoke("similar", folder, THIN[0])


def test_an_edited_run_sees_the_image_as_the_first_one_did(tmp_path):
    (image, cells), first, edited = tubes(), tmp_path / "first", tmp_path / "edited"
    same = [(cells == np.roll(cells, 1, axis)) & (cells > 0) for axis in (2, 1, 0)]
    inputs = {"image": layers(tmp_path, 255 - image, cells)["image"], "invert": True}
    inputs["affinities"] = make_layer(tmp_path / "edges", np.uint8(same) * 255, OFFSET, VOXEL)
    run(first, inputs=inputs, segment={"agglomeration": "mean"}, embeddings={})
    before = table(first / "embeddings.parquet")
    (tmp_path / "edits.csv").write_text("action,a,b\nmerge,{},{}".format(*before["id"][:2]))
    invoke("edit", first, tmp_path / "edits.csv", edited, "--workers=1")
    after = table(edited / "embeddings.parquet")
    assert len(before["id"]) == 12 and after["id"][1:].tolist() == before["id"][2:].tolist()
    np.testing.assert_allclose(after["embedding"][1:], before["embedding"][2:], atol=0.02)


def test_pyramids_change_no_embedding(inputs, tmp_path):
    plain, with_copy = (
        plan_of(tmp_path, inputs=inputs, embeddings={}, **keys).stages
        for keys in ({}, {"pyramids": {}})
    )
    assert with_copy[-2].image and with_copy[-1].fingerprint == plain[-1].fingerprint


def test_what_the_stage_lacks_is_named(inputs, tmp_path):
    for key in inputs:
        with pytest.raises(WiremillError, match=f"embeddings needs inputs.{key}"):
            plan_of(tmp_path, inputs={k: v for k, v in inputs.items() if k != key}, embeddings={})
    encoder = EncoderModel.open("starter").file.url
    with pytest.raises(WiremillError, match="is a model for clefts, not for embeddings"):
        plan_of(
            tmp_path, inputs=inputs, embeddings={"model": encoder.replace("embeddings", "clefts")}
        )
    with pytest.raises(WiremillError, match="is a model for embeddings"):
        plan_of(tmp_path, inputs=inputs, semantic={"model": encoder})
    in_microns = layers(tmp_path, *tubes(), (0.033, 0.032, 0.032))
    with pytest.raises(WiremillError, match="check that both are in nanometres"):
        plan_of(tmp_path / "run", inputs=in_microns, embeddings={})


def test_the_loss_is_simclrs():
    vectors = np.random.default_rng(0).normal(size=(2, 5, 3))
    units, losses = vectors / np.linalg.norm(vectors, axis=2, keepdims=True), []
    for side, pair in np.ndindex(2, 5):
        own = units[side, pair]
        others = [own @ units[at] / 0.3 for at in np.ndindex(2, 5) if at != (side, pair)]
        losses.append(logsumexp(others) - own @ units[1 - side, pair] / 0.3)
    assert contrastive_loss(torch.tensor(vectors), 0.3).item() == pytest.approx(np.mean(losses))


def test_the_papers_preset_is_a_resnet_18():
    """Its kernels are those of torchvision's, with a third axis."""
    with torch.device("meta"):
        net = new_net(encoder := validate(Encoder, "shapson-coe", None))
        assert net(torch.zeros(2, 2, *[encoder.view] * 3)).shape == (2, 32)
    kernels = [own.shape for own in net.parameters() if own.ndim == 5]
    assert encoder.view == 129 and len(kernels) == 20
    assert sum(np.prod(shape[:4]) for shape in kernels[1:]) == 11_157_504


def recipe(inputs, output, **keys):
    volume = {"image": inputs["image"], "labels": inputs["segmentation"]}
    usual = {"task": "embeddings", "encoder": TINY, "batch_size": 6, "steps": 80}
    return usual | {"volumes": [volume], "output": str(output), "learning_rate": 0.02} | keys


def test_training_learns_resumes_exactly_and_serves_a_run(sample, tmp_path, monkeypatch):
    inputs = {"image": str(sample / "image"), "segmentation": str(sample / "labels")}
    monkeypatch.setattr(pairs, "_CHUNK", (26, 22, 64))  # so that blocks come and go
    monkeypatch.setattr(pairs, "_HELD", 2)
    monkeypatch.setattr(pairs, "_STAY", 60)
    whole, halted = (
        EmbeddingTraining(validate(EmbeddingRecipe, recipe(inputs, tmp_path / name), None))
        for name in ("whole", "resumed")
    )
    whole.run()
    unseen = torch.from_numpy(whole.pairs.draw(0, 32, np.random.default_rng(1))).flatten(0, 1)
    by_chance = np.log(len(unseen) - 1)
    assert contrastive_loss(whole.net(unseen).unflatten(0, (2, -1)), 0.1) < by_chance - 0.2

    def halt():
        if halted.step == 12:
            halted.save()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        halted.run(halt)
    spec = write_spec(tmp_path / "train.json", **recipe(inputs, "resumed"))
    with pytest.raises(WiremillError, match="comes from other settings"):
        invoke("train", spec, "--set=reach=0")
    assert "Resuming from step 12" in invoke("train", spec)
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "whole").read_bytes()
    ran = run(tmp_path / "run", inputs=inputs, embeddings={"model": str(tmp_path / "whole")})
    assert stages_of(ran) == ["embeddings"]
    assert table(tmp_path / "run/embeddings.parquet")["embedding"].shape[1] == 4


def test_fine_tuning_goes_on_from_the_starter(inputs, tmp_path):
    keys = recipe(inputs, "mine", encoder="small", start_from="starter", steps=1, batch_size=2)
    invoke("train", write_spec(tmp_path / "train.json", **keys | {"learning_rate": 1e-6}))
    start, mine = map(EncoderModel.open, ("starter", (tmp_path / "mine").as_uri()))
    assert (mine.card.steps, mine.card.credit) == (start.card.steps + 1, start.card.credit)
    stems = [model.weights()["stem.0.weight"] for model in (start, mine)]
    assert 0 < np.abs(stems[0] - stems[1]).max() < 1e-5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bbox": [100, -20, 5, 148, -8, 12]}, "fewer than two cells"),
        ({"bbox": [0, 0, 0, 9, 9, 9]}, "must overlap, and hold the bbox"),
        ({"image": "segmentation"}, "must be an image"),
    ],
)
def test_faulty_training_data_is_named(inputs, tmp_path, change, cause):
    keys = recipe(inputs, "mine")
    keys["volumes"][0] |= {key: inputs.get(str(own), own) for key, own in change.items()}
    with pytest.raises(WiremillError, match=cause):
        invoke("train", write_spec(tmp_path / "train.json", **keys))
