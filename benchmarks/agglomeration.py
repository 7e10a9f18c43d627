"""Mean affinity, the hybrid and learned agglomeration side by side, on three tissues.

    python -m benchmarks.agglomeration methods|calibration

Times are CPU seconds on one core, so they need an empty `benchmarks/work`.
"""

import shutil
import sys
from pathlib import Path

import numpy as np

from benchmarks.common import WORK, read, stored, weigh
from benchmarks.transfer import VOXELS, tissue
from wiremill.pipeline.planning import plan_from_keys
from wiremill.review.evaluation import metrics
from wiremill.volumes.rows import concatenate
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import read_parts

METHODS = {"mean": {"agglomeration": "mean"}, "hybrid": {"method": "hybrid"}, "learned": {}}
_BINS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 1.001)


def segmentation(name: str, method: str) -> Path:
    """Made once, with the affinities that all methods share."""
    if not (kept := WORK / f"{name}-by-{method}").exists():
        image, labels, voxel = tissue(name)
        keys = {"output": str(WORK / f"{name}-methods"), "affinities": {}, "report": False}
        keys["inputs"] = {"image": stored(f"{name}-image", image, voxel, "image")}
        costs = weigh(plan_from_keys(keys | {"segment": METHODS[method], "redo": ["segment"]}))
        shutil.copytree(WORK / f"{name}-methods/segmentation", kept)
        scores = metrics.scores(metrics.overlaps(read(kept), labels))
        print(name, method, {key: round(own, 3) for key, own in scores.items()})
        print(" ", {stage: round(time, 1) for stage, (time, _) in costs.items()})
        print(
            " ", {stage: f"{peak / 1e6:.0f} MB" for stage, (_, peak) in costs.items()}, flush=True
        )
    return kept


def methods() -> None:
    for name in reversed(VOXELS):
        for method in METHODS:
            segmentation(name, method)


def calibration() -> None:
    """How many of the joins in each range of probability are within one true cell.

    The sides of a join that was made are pieces of the draft, and those of any other are segments.
    """
    for name in VOXELS:
        segmentation(name, "learned")
        folder = WORK / f"{name}-methods"
        joins = concatenate(read_parts(Store(to_url(folder / "joins.parquet"))))
        labels, cells = tissue(name)[1], []
        for layer in map(read, (folder / "draft", folder / "segmentation")):
            pieces = np.array([layer[tuple(joins[axis + end] for axis in "zyx")] for end in "12"])
            cells.append(metrics.main_cells(metrics.overlaps(layer, labels), pieces))
        a, b = np.where(joins["joined"], *cells)
        known, shown = (a != 0) & (b != 0), []
        for number in range(1, len(_BINS)):
            own = known & (np.digitize(joins["probability"], _BINS) == number)
            said, right = joins["probability"][own].mean(), (a == b)[own].mean()
            shown.append(f"{said:.2f}: {right:.2f} of {own.sum()}")
        print(name, *shown, sep=" | ")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
