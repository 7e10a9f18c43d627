"""The figures of the analyses: `python -m benchmarks.analysis layers|simulated|strength|h01`."""

import csv
import sys
from functools import partial

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.common import data_folder
from tests.analysis.cortex import HUMAN, MOUSE, MOUSE_WITHOUT_L2, simulate_somata
from tests.analysis.h01 import h01_histograms
from tests.analysis.wired import Block
from wiremill.analysis.cortical_layers.fitting import find_layers
from wiremill.analysis.strength.statistic import at_least, compare_histograms


def agreement(found: np.ndarray, true: np.ndarray) -> float:
    """Layers 2 and 3 count as one, as in the names of cell types."""
    found, true = (np.where(np.isin(n, ["L3", "L2/3"]), "L2", n) for n in (found, true))
    return float((found == true).mean())


def layers() -> None:
    """Settings were chosen on the first of these parts, and on simulated cortex."""
    with (data_folder() / "connectomes/minnie_somata.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    points = np.array([row[:3] for row in rows], float)
    true = np.array([f"L{row[3][0]}" for row in rows])
    third = np.digitize(points[:, 0], np.quantile(points[:, 0], [1 / 3, 2 / 3]))
    parts = {"lowest x": third == 0, "the other two thirds": third > 0, "all": third >= 0}
    for name, part in (parts | {"middle": third == 1, "highest x": third == 2}).items():
        fitted = find_layers(points[part])
        found = fitted.layer_of(points[part])
        each = {str(n): round(agreement(found[true[part] == n], n), 2) for n in np.unique(true)}
        print(name, part.sum(), f"{agreement(found, true[part]):.3f}", each, fitted.warnings)


def simulated() -> None:
    rng, names = np.random.default_rng(2), np.array(["", *(f"L{n}" for n in range(1, 7)), "WM"])
    blocks = {"mouse": (MOUSE, (600, 250)), "human": (HUMAN, (2000, 170))}
    blocks["no L2"] = (MOUSE_WITHOUT_L2, (600, 250))
    for name, (lamination, size) in blocks.items():
        scores = []
        for bend in np.linspace(-0.7, 0.7, 10):
            points, true = simulate_somata(lamination, size, bend, rng)
            points = Rotation.random(rng=rng).apply(points)
            scores.append(agreement(find_layers(points).layer_of(points), names[true]))
        print(name, np.round(np.quantile(scores, [0, 0.5, 1]), 3))
    even = (rng.random((int(n), 3)) * [1e6, 8e5, 4e5] for n in np.geomspace(500, 20_000, 20))
    print("layers in 20 even clouds:", sum(len(find_layers(p).borders) > 0 for p in even))


def strength(wirings: int = 100) -> None:
    block, rng = Block.grow(6000, seed=5), np.random.default_rng(0)
    for merge_distance, stalk_length in ((700, 0), (0, 0), (0, 3000)):
        test = partial(block.test, merge_distance=merge_distance, stalk_length=stalk_length)
        found = [test(block.clefts(350, rng), seed=n)[1]["p"] < 0.05 for n in range(wirings)]
        print(f"merge {merge_distance}, stalks {stalk_length}: {sum(found)} of {wirings} random")
        found = [test(block.clefts(350, rng, 5, 4, 750), seed=n)[1]["p"] < 0.05 for n in range(20)]
        print(f"  and {sum(found)} of 20 with planted connections", flush=True)


def h01() -> None:
    for kind in ("excitatory", "inhibitory"):
        observed, null = h01_histograms(data_folder(), kind)
        best, statistic, p = compare_histograms(observed, null)
        found, usual = at_least(observed)[best - 1], at_least(null.mean(0))[best - 1]
        print(f"{kind}: {found} axons reach {best}, against {usual:.0f}; {statistic:.0f}, p = {p}")
        redrawn = h01_histograms(data_folder(), kind, resample=True)[1]
        most, p = at_least(redrawn)[:, best - 1].max(), compare_histograms(observed, redrawn)[2]
        print(f"  with the error of the authors' sample: at most {most}, p = {p}")
        print(f"  2 or more: {observed[1:].sum()}, against {null[:, 1:].sum(1).mean():.0f}")


if __name__ == "__main__":
    {"layers": layers, "simulated": simulated, "strength": strength, "h01": h01}[sys.argv[1]]()
