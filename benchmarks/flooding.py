"""Flood filling and the hybrid, beside the watershed.

python -m benchmarks.flooding crop|hybrid|batching
"""

import sys

import cc3d
import numpy as np
import torch

from benchmarks.common import WORK, kasthuri, read, seconds, stored, weigh
from benchmarks.inference import with_torchs_convolutions
from wiremill.nets.architectures.ffn import FloodNet
from wiremill.nets.architectures.field_of_view import SURE
from wiremill.nets.inference.ffn_predictor import Flooder
from wiremill.nets.inference.predictor import load_weights
from wiremill.nets.models import Model
from wiremill.pipeline.planning import plan_from_keys
from wiremill.review.evaluation import metrics
from wiremill.review.evaluation.skeleton_metrics import run_lengths
from wiremill.shapes.settings import SkeletonSettings
from wiremill.shapes.teasar import trace
from wiremill.simulation.tissue import RESOLUTION
from wiremill.volumes.box import Box

CROP = Box.at((56, 128, 128), (32, 256, 256))


def skeletons(truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voxels, their cells, and the edges of skeletons of the true labels."""
    trees = list(trace(truth.astype(np.uint32), (0, 0, 0), [], RESOLUTION, SkeletonSettings()))
    firsts = np.cumsum([0, *(len(tree["voxels"]) for _, tree in trees)])
    voxels = np.vstack([tree["voxels"] for _, tree in trees])
    edges = np.vstack(
        [tree["edges"] + first for (_, tree), first in zip(trees, firsts, strict=False)]
    )
    return voxels, truth[tuple(voxels.T)].astype(np.int64), edges


def score(found: np.ndarray, truth: np.ndarray, skeleton: tuple[np.ndarray, ...]) -> str:
    (voxels, cells, edges), scores = skeleton, metrics.scores(metrics.overlaps(found, truth))
    lengths = np.linalg.norm(np.diff(voxels[edges], axis=1)[:, 0] * RESOLUTION, axis=1)
    runs = run_lengths(cells, found[tuple(voxels.T)], edges, lengths)
    voi = f"VOI split {scores['voi_split']:.3f}, merge {scores['voi_merge']:.3f}"
    return (
        f"{voi}, run length {runs['expected_run_length']:.0f} of {runs['best_run_length']:.0f} nm"
    )


def compare(box: Box, methods: tuple[str, ...], volume: str = "dev.h5") -> None:
    """Cells that are joined only outside the box count as apart. Times are of one core."""
    whole = Box.at((0, 0, 0), box.stop)
    image = stored(f"image-{volume}", kasthuri(volume, "raw"), RESOLUTION, "image")
    truth = cc3d.connected_components(
        kasthuri(volume, "labels")[box.within(whole)], connectivity=26
    )
    skeleton = skeletons(truth)
    for method in methods:
        output = WORK / f"flooding-{volume}-{box.size}{'-ffn' * (method == 'ffn')}"
        keys = {"output": str(output), "inputs": {"image": image}, "bbox": box.xyz, "report": False}
        keys |= {"segment": {"method": method, "agglomeration": "mean"}, "redo": ["segment"]}
        keys |= {} if method == "ffn" else {"affinities": {}}
        costs = weigh(plan_from_keys(keys))
        print(method, {stage: round(time) for stage, (time, _) in costs.items()})
        for name in ("supervoxels", "segmentation"):
            print(" ", name, score(read(output / name), truth, skeleton), flush=True)


def crop() -> None:
    compare(CROP, ("watershed", "hybrid", "ffn"))


def hybrid() -> None:
    compare(Box.at((0, 0, 0), (146, 512, 512)), ("watershed", "hybrid"))


@torch.inference_mode()
def batching() -> None:
    """Seconds for a field of view. The image half of the net runs once, either way."""
    model, image = Model.open("starter", "ffn"), kasthuri("train.h5", "raw")[:14, :128, :128]
    flooder = Flooder(model, "auto")
    embedding, rng = flooder.embed(image), np.random.default_rng(0)
    plain = load_weights(FloodNet(model.card.flooding, model.card.architecture), model)
    with_torchs_convolutions(plain)
    spread, update = plain.spread_out(torch.from_numpy(embedding)), flooder.over(embedding)
    places = rng.integers(image.shape, size=(64, 3))
    maps = rng.choice([-SURE, SURE], (64, *flooder.views.shape)).astype(np.float32)
    ways = {
        "plain, one at a time": (1, lambda at, own: plain(spread, at, torch.from_numpy(own))),
        "ours, one at a time": (1, update),
        "ours, eight at a time": (8, update),
    }
    for name, (size, way) in ways.items():
        batches = [(places[n : n + size], maps[n : n + size]) for n in range(0, 64, size)]
        times = [seconds(lambda w=way, b=batches: [w(*batch) for batch in b]) for _ in range(5)]
        print(name, f"{np.median(times) / 64 * 1e3:.1f} ms")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
