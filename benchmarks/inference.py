"""Inference against the same net in plain torch, on one core.

python -m benchmarks.inference overlap|formats
"""

import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import torch

import wiremill
from benchmarks.common import kasthuri, seconds
from wiremill.engine.workers.pool import reuse_freed_memory
from wiremill.nets.architectures.convolution import Convolution
from wiremill.nets.architectures.unet import UNet
from wiremill.nets.contrast import normalise
from wiremill.nets.device import has_fast_bfloat16
from wiremill.nets.inference import backends
from wiremill.nets.inference.blending import Patches, blend
from wiremill.nets.inference.predictor import Predictor
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.models import Model
from wiremill.nets.tasks import count_inputs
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
    runner = Runner.of("affinities", InferenceSettings())
    box = Box.at((0, 0, 0), image.shape)
    usual, net = runner.patches(box), plain(Model.open("starter", "affinities"))
    half = Patches(box, runner.patch, triple(side // 2 for side in runner.patch), usual.unit)

    def measure(name: str, net: Net, patches: Patches) -> float:
        net(np.zeros((1, *patches.shape), np.float32))
        start = time.process_time()
        found = blend(
            lambda p: net(normalise(image[np.ix_(*mirrored(p, box))])[None]), box, patches, 3
        )
        spent = time.process_time() - start
        segmentation = wiremill.segment(np.rint(found * 255).astype(np.uint8))
        voi = metrics.scores(metrics.overlaps(segmentation, truth))["voi"]
        print(f"{name}: {spent:.1f} s, VOI {voi:.3f}", flush=True)
        return spent

    ours = measure("wiremill", runner, usual)
    for name, patches in (("plain, equal overlap", usual), ("plain, half a patch", half)):
        print(f"  {measure(name, net, patches) / ours:.1f} times as long")


def formats() -> None:
    """Three starters, each on one patch of its usual size."""
    for task, shape in (
        ("affinities", (36, 280, 280)),
        ("clefts", (36, 280, 280)),
        ("partners", (8, 48, 48)),
    ):
        model = Model.open("starter", task)
        patch = np.ones((count_inputs(task), *shape), np.float32)
        nets: dict[str, Net] = {"float32": Predictor(model, "float32")}
        if has_fast_bfloat16(torch.device("cpu")):
            nets["bfloat16"] = Predictor(model, "auto")
        nets["int8"] = partial(backends.predict, model, "auto")
        for name, net in nets.items():
            times = [seconds(partial(net, patch)) for _ in range(4)][1:]
            print(
                f"{task}, {name}: {statistics.median(times) / patch[0].size * 1e9:.0f} ns a voxel"
            )


if __name__ == "__main__":
    torch.set_num_threads(1)
    reuse_freed_memory()
    for name in sys.argv[1:]:
        {"overlap": overlap, "formats": formats}[name]()
