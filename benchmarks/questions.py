"""What the first questions are worth, with the true labels answering in a person's place.

    python -m benchmarks.questions kasthuri|training|larva|fib25

`training` is the volume on which the ranking's constants were chosen. `kasthuri` also draws the
curve for the manual. It needs `recipes/prepare.py` to have run.
"""

import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import RECIPES, read, run, stored
from benchmarks.transfer import tissue
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.proofreading.edits import Link
from wiremill.proofreading.questions import Questions
from wiremill.proofreading.workspace import Workspace
from wiremill.review.evaluation import metrics
from wiremill.review.evaluation.synapse_metrics import read_synapses, score_synapses
from wiremill.volumes.rows import Rows, concatenate, fold, take
from wiremill.volumes.store import to_url
from wiremill.volumes.tables import read_parts

ASKED, SHOWN = 300, (0, 25, 50, 100, 200, 300)
PICTURE = Path(__file__).parents[1] / "docs/images/questions.png"


def renamed(overlaps: Rows, segments: np.ndarray) -> Rows:
    return fold(overlaps | {"segment": segments}, ("truth", "segment"), {"voxels": np.add})


def are_one_cell(work: Workspace, overlaps: Rows, ends: list[int]) -> bool:
    """Whether the cells of two supervoxels have the most voxels of the same true cell."""
    table = renamed(overlaps, work.graph.cells_of(overlaps["segment"]))
    a, b = metrics.main_cells(table, work.graph.cells_of(ends))
    return bool(a == b != 0)


def by_gain(work: Workspace, overlaps: Rows) -> Iterator[bool]:
    """Answer the queue, and say whether each answer changed something."""
    questions = Questions(work)
    while question := questions.next("truth")[0]:
        with work.graph.trying(question.changes):
            same = are_one_cell(work, overlaps, [place.supervoxel for place in question.places])
        value = "same" if same else "different"
        questions.answer("truth", question.number, value, len(work.history))
        yield same != question.together


def by_mean_affinity(work: Workspace, overlaps: Rows) -> Iterator[bool]:
    """Ask about the two touching cells with the highest mean affinity, again and again."""
    contacts = concatenate(read_parts(work.origin.region_graph.store))
    refused = np.zeros((0, 2), np.uint64)
    while True:
        ends = np.sort([work.graph.cells_of(contacts[end]) for end in "ab"], 0)
        rows = take(contacts | {"x": ends[0], "y": ends[1]}, ends[0] != ends[1])
        rows = fold(rows, ("x", "y"), {"edges": np.add, "weight_sum": np.add})
        apart = set(map(tuple, np.sort(work.graph.cells_of(refused), 1).tolist()))
        order = np.argsort(rows["weight_sum"] / rows["edges"].clip(1))[::-1]
        pairs = ((int(rows["x"][n]), int(rows["y"][n])) for n in order)
        a, b = next(pair for pair in pairs if pair not in apart)
        if same := are_one_cell(work, overlaps, [a, b]):
            work.graph.apply([Link("link", a, b, 1)])
        else:
            refused = np.vstack([refused, np.array([a, b], np.uint64)])
        yield same


def curves(folder: Path, labels: np.ndarray, listed: Rows | None = None) -> dict[str, np.ndarray]:
    """For each ranking: VOI, wiring accuracy and the edits so far, after each question."""
    overlaps, found = metrics.overlaps(read(folder / "supervoxels"), labels), {}

    def scores(work: Workspace) -> list[float]:
        table = renamed(overlaps, work.graph.cells_of(overlaps["segment"]))
        synapses = work.wiring.synapses(work.graph)
        wiring = listed and score_synapses(synapses, listed, work.layer.resolution, table)
        return [metrics.scores(table)["voi"], wiring["wiring_accuracy"] if wiring else np.nan]

    for name, ranking in {"Expected gain": by_gain, "Mean affinity": by_mean_affinity}.items():
        with tempfile.TemporaryDirectory() as scratch:
            work = Workspace(RunFolder.at(to_url(folder)), Path(scratch))
            with work.current():
                rows = [[*scores(work), 0]]
                for _, edited in zip(range(ASKED), ranking(work, overlaps), strict=False):
                    rows.append([*(scores(work) if edited else rows[-1][:2]), rows[-1][2] + edited])
        found[name] = np.array(rows)
        print(name, *(f"{n}: {np.round(rows[n], 3).tolist()}" for n in SHOWN if n < len(rows)))
    perfect = renamed(overlaps, metrics.main_cells(overlaps, overlaps["segment"]))
    found["Perfect"] = np.array([metrics.scores(perfect)["voi"]])
    print("A perfect agglomeration:", found["Perfect"].round(3))
    return found


def reconstructed(name: str, file: str = "dev") -> tuple[Path, np.ndarray]:
    image, labels, voxel = tissue(name, file=file)
    name = name if file == "dev" else f"{name}-{file}"
    keys = {"affinities": {}, "segment": {}} | ({"synapses": {}} if "kasthuri" in name else {})
    inputs = {"image": stored(f"{name}-image", image, voxel, "image")}
    return run(f"{name}-questions", inputs=inputs, **keys), labels


def kasthuri() -> None:
    from matplotlib.figure import Figure

    listed = read_synapses(to_url(RECIPES / "data/dev/synapses.csv"))
    found = curves(*reconstructed("kasthuri"), listed)
    figure = Figure((8, 3), layout="constrained")
    voi, wiring = figure.subplots(1, 2)
    voi.axhline(found.pop("Perfect")[0], color="grey", linestyle=":", label="Perfect agglomeration")
    for name, rows in found.items():
        voi.plot(rows[:, 0], label=name)
        wiring.plot(rows[:, 1])
    voi.set(xlabel="Questions", ylabel="VOI (bits)")
    wiring.set(xlabel="Questions", ylabel="Wiring accuracy")
    voi.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 0.06))
    figure.savefig(PICTURE, dpi=100)


def training() -> None:
    curves(*reconstructed("kasthuri", "train"))


def larva() -> None:
    curves(*reconstructed("larva"))


def fib25() -> None:
    curves(*reconstructed("fib25"))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
