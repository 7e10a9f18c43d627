"""Inference against the same net in plain torch, on one core.

    python -m benchmarks.inference overlap|backends

`backends` needs a C++ compiler for torch.compile, and `pip install --no-deps openvino`: its one
other dependency reports usage to a remote host.
"""

import io
import statistics
import sys
import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch

import wiremill
from benchmarks.common import kasthuri
from wiremill.engine.pool import reuse_freed_memory
from wiremill.nets.architectures.convolution import Convolution
from wiremill.nets.architectures.unet import UNet
from wiremill.nets.contrast import normalise
from wiremill.nets.inference.blending import Patches, blend
from wiremill.nets.inference.predictor import Predictor
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.models import Model
from wiremill.review.evaluation import metrics
from wiremill.volumes.box import Box, triple
from wiremill.volumes.resample import mirrored

SECTIONS = 40
Net = Callable[[np.ndarray], np.ndarray]
Module = TypeVar("Module", bound=torch.nn.Module)


def with_torchs_convolutions(net: Module) -> Module:
    for part in net.modules():
        if isinstance(part, Convolution):
            part.__class__ = torch.nn.Conv3d
    return net


def plain(model: Model) -> Net:
    """float32, in torch's own memory order, with its normalisation layers as they were trained."""
    net = with_torchs_convolutions(UNet(model.card.architecture, 1, len(model.card.heads))).eval()
    net.load_state_dict({name: torch.tensor(array) for name, array in model.weights().items()})
    return torch.no_grad()(lambda x: net(torch.from_numpy(x)[None])[0, :3].sigmoid().numpy())


def overlap() -> None:
    image, truth = (kasthuri("train.h5", key)[:SECTIONS] for key in ("raw", "labels"))
    runner = Runner.of("affinities", InferenceSettings(model="starter@1"))
    box = Box.at((0, 0, 0), image.shape)
    usual, net = runner.patches(box), plain(Model.open("starter@1", "affinities"))
    half = Patches(box, runner.patch, triple(side // 2 for side in runner.patch), usual.unit)

    def measure(name: str, net: Net, patches: Patches) -> float:
        net(np.zeros((1, *patches.shape), np.float32))
        start = time.process_time()
        found = blend(
            lambda p: net(normalise(image[np.ix_(*mirrored(p, box))])[None]), box, patches, 3
        )
        seconds = time.process_time() - start
        segmentation = wiremill.segment(np.rint(found * 255).astype(np.uint8))
        voi = metrics.scores(metrics.overlaps(segmentation, truth))["voi"]
        print(f"{name}: {seconds:.1f} s, VOI {voi:.3f}", flush=True)
        return seconds

    ours = measure("wiremill", runner, usual)
    for name, patches in (("plain, equal overlap", usual), ("plain, half a patch", half)):
        print(f"  {measure(name, net, patches) / ours:.1f} times as long")


def backends() -> None:
    import onnxruntime
    import openvino

    model, patch = Model.open("starter@1", "affinities"), np.ones((1, 14, 160, 160), np.float32)
    exact, fast, compiled = (
        Predictor(model, precision) for precision in ("float32", "auto", "auto")
    )
    compiled.net = torch.compile(compiled.net, options={"freezing": True})
    file, options = io.BytesIO(), onnxruntime.SessionOptions()
    exported = with_torchs_convolutions(Predictor(model, "float32").net)
    torch.onnx.export(exported, (torch.from_numpy(patch[None]),), file, dynamo=False)
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file.getvalue(), options, ["CPUExecutionProvider"])
    core, hints = openvino.Core(), {"INFERENCE_NUM_THREADS": 1, "INFERENCE_PRECISION_HINT": "bf16"}
    vino = core.compile_model(core.read_model(file.getvalue()), "CPU", hints)
    nets: dict[str, Net] = {
        "plain torch": plain(model),
        "channels last, norms folded": exact,
        "and bfloat16": fast,
        "and torch.compile": compiled,
        "ONNX Runtime, float32": lambda x: session.run(
            None, {session.get_inputs()[0].name: x[None]}
        ),
        "OpenVINO, bfloat16": lambda x: vino(x[None]),
    }

    def seconds(net: Net) -> float:
        start = time.process_time()
        net(patch)
        return time.process_time() - start

    first, *rounds = ([seconds(net) for net in nets.values()] for _ in range(6))
    for name, start, times in zip(nets, first, zip(*rounds, strict=True), strict=True):
        print(f"{name}: {statistics.median(times):.3f} s a patch; the first {start:.1f} s")


if __name__ == "__main__":
    torch.set_num_threads(1)
    reuse_freed_memory()
    for name in sys.argv[1:]:
        {"overlap": overlap, "backends": backends}[name]()
