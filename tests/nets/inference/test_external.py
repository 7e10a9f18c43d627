"""Nets that come as ONNX or as an exported torch program."""

import numpy as np
import onnx
import pytest
import torch

from tests.helpers import make_layer, plan_of, read, run
from wiremill.engine.workers import gpus
from wiremill.engine.workers.pool import Job
from wiremill.errors import WiremillError

SHAPE = (1, 1, 6, 20, 24)
KERNEL = np.random.default_rng(0).normal(size=(3, 1, 3, 3, 3)).astype("f4")


@pytest.fixture(scope="module")
def folder(tissue, tmp_path_factory):
    """One convolution without padding, in both forms."""
    folder = tmp_path_factory.mktemp("external")
    make_layer(folder / "image", tissue.image[:9, :40, :50], (1, 2, 3))
    net = torch.nn.Conv3d(1, 3, 3, bias=False)
    net.weight.data = torch.tensor(KERNEL)
    torch.export.save(torch.export.export(net, (torch.zeros(SHAPE),)), folder / "net.pt2")
    for name, shape in (("net", SHAPE), ("free", (1, 1, "z", "y", "x"))):
        ends = [
            [onnx.helper.make_tensor_value_info(end, onnx.TensorProto.FLOAT, sides)]
            for end, sides in (("in", shape), ("out", None))
        ]
        node, weights = onnx.helper.make_node("Conv", ["in", "k"], ["out"]), KERNEL
        graph = onnx.helper.make_graph(
            [node], "g", *ends, [onnx.numpy_helper.from_array(weights, "k")]
        )
        opsets = [onnx.helper.make_opsetid("", 17)]
        onnx.save(
            onnx.helper.make_model(graph, opset_imports=opsets, ir_version=9),
            folder / f"{name}.onnx",
        )
    (folder / "cut.onnx").write_bytes(b"not a model")
    return folder


def infer(folder, output, model, **keys):
    run(
        output,
        inputs={"image": str(folder / "image")},
        affinities={"model": str(folder / model), **keys},
    )
    return read(output / "affinities")


@pytest.mark.parametrize(
    ("model", "contrast", "keys"),
    [
        ("net.onnx", "none", {}),
        ("net.pt2", "none", {"chunk_size": [32, 17, 4]}),
        ("free.onnx", "section", {"patch_size": [16, 16, 7], "chunk_size": [32, 17, 4]}),
    ],
)
def test_the_result_is_the_net_on_the_whole_image(folder, model, contrast, keys, tmp_path):
    external = {"logits": True, "trusted": True, "contrast": contrast}
    found = infer(folder, tmp_path, model, external=external, dtype="float32", **keys)
    image = read(folder / "image") / np.float32(255)
    if contrast == "section":
        dark, bright = np.percentile(image[:, ::2, ::2], (1, 99), (1, 2), keepdims=True)
        image = ((image - dark) / (bright - dark)).clip(0, 1).astype("f4")
    padded = torch.tensor(np.pad(image, 1, "symmetric"))[None]
    expected = torch.nn.functional.conv3d(padded, torch.tensor(KERNEL)).sigmoid()
    np.testing.assert_allclose(found, expected, atol=0.03 if contrast == "section" else 1e-5)


@pytest.mark.parametrize(
    ("model", "keys", "cause"),
    [
        ("net.pt2", {}, "set external.trusted"),
        ("net.onnx", {}, "set external.logits"),
        ("net.onnx", {"patch_size": [8, 8, 8]}, r"patch_size must be \[24, 20, 6\]"),
        ("free.onnx", {}, "set patch_size"),
        ("cut.onnx", {}, "is not a whole model"),
    ],
)
def test_refusals(folder, model, keys, cause, tmp_path):
    with pytest.raises(WiremillError, match=cause):
        infer(folder, tmp_path, model, **keys)


def test_a_net_asks_for_its_own_runtime_and_threads_change_nothing(folder, tmp_path, monkeypatch):
    keys, external = {"inputs": {"image": str(folder / "image")}}, {"logits": True, "trusted": True}
    for model, runtime in (("net.onnx", "onnxruntime"), ("net.pt2", "torch")):
        own = {"model": str(folder / model), "external": external}
        stage = plan_of(tmp_path / model, **keys, affinities=own).stage("affinities")
        assert Job.of(stage, stage.waves()[0], None).runtime == runtime
    on_cpu = infer(folder, tmp_path / "cpu", "net.onnx", external=external)
    monkeypatch.setattr(gpus.held, "gpu", 0)  # the net stays loaded on the CPU
    on_threads = infer(folder, tmp_path / "gpu", "net.onnx", external=external)
    np.testing.assert_array_equal(on_threads, on_cpu)
