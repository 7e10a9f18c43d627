"""What `adapt` learns from proofreading one half of a volume, scored on the other half.

    python -m benchmarks.teaching larva

The true labels stand in for a person. It needs an empty `benchmarks/work`.
"""

import subprocess
import sys
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from benchmarks.common import WIREMILL, WORK, read, run, stored
from benchmarks.questions import by_gain, renamed
from benchmarks.transfer import second_half, tissue
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.proofreading.cutouts import Cutout
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.operations import place_at
from wiremill.proofreading.workspace import Workspace
from wiremill.review.evaluation import metrics
from wiremill.volumes.rows import Rows
from wiremill.volumes.store import to_url

ANSWERS, FINISHED, MINUTES = 300, 10, 3
CUTOUTS = {"larva": "256,256,6"}
_WHOLE = 0.85  # the share of a cell and its true one that they have in common, to count as finished


def wiremill(*arguments: Any) -> None:
    subprocess.run([*WIREMILL, *map(str, arguments)], check=True)


def finish_cells(work: Workspace, overlaps: Rows) -> None:
    table = renamed(overlaps, work.graph.cells_of(overlaps["segment"]))
    sizes = [
        np.bincount(numbers := np.unique(table[key], return_inverse=True)[1], table["voxels"])[
            numbers
        ]
        for key in ("truth", "segment")
    ]
    whole = table["voxels"] > _WHOLE * np.maximum(*sizes)
    cells = table["segment"][whole][np.argsort(-table["voxels"][whole])[:FINISHED]]
    for voxel in first_voxels(cells, work.layer.bounds)[:, ::-1].tolist():
        work.record("truth", "status", [place_at(work, voxel)], value="finished")


def teach(name: str) -> None:
    other, labels, voxel = second_half(name)
    image, paint, _ = tissue(name, np.s_[: len(other)])
    inputs = {"image": stored(f"{name}-second-image", other, voxel, "image")}

    def score(step: str, model: str | Path) -> None:
        keys = {"inputs": inputs, "affinities": {"model": model}, "segment": {}}
        found = read(run(f"{name}-second-{step}", **keys) / "segmentation")
        scores = metrics.scores(metrics.overlaps(found, labels))
        print(
            "==",
            name,
            step,
            {key: round(scores[key], 3) for key in ("voi", "voi_merge")},
            flush=True,
        )

    def adapted(step: str) -> None:
        model = WORK / f"{name}-{step}.safetensors"
        wiremill("adapt", first, f"--output={model}", f"--minutes={MINUTES}")
        score(step, model)

    score("starter", "starter")
    own = {"image": stored(f"{name}-first-image", image, voxel, "image")}
    first = run(f"{name}-proofread", inputs=own, affinities={}, segment={})
    work, overlaps = (
        Workspace(RunFolder.at(to_url(first))),
        metrics.overlaps(read(first / "supervoxels"), paint),
    )
    with work.current():
        list(islice(by_gain(work, overlaps), ANSWERS))
    adapted("answers")
    with work.current():
        finish_cells(work, overlaps)
    adapted("cells")
    wiremill("cutout", first, f"--size={CUTOUTS[name]}")
    (cutout,) = Cutout.all_in(work.folder)
    tifffile.imwrite(cutout.folder / "corrected.tif", paint[cutout.box.within(work.layer.bounds)])
    adapted("cutout")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        teach(name)
