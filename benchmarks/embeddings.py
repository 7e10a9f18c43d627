"""How well embeddings tell axons from dendrites, and right joins from wrong ones.

    python -m benchmarks.embeddings training|kasthuri|segmented|joins [MODEL]

`training` is where the settings were chosen. Work resumes in `benchmarks/work`.
"""

import csv
import sys
from collections import Counter
from pathlib import Path

import cc3d
import numpy as np
import yaml
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.svm import SVC

from benchmarks.agglomeration import segmentation
from benchmarks.common import RECIPES, WORK, data_folder, kasthuri, read, run, stored
from wiremill.analysis.embeddings.classifier import Classifier
from wiremill.analysis.embeddings.table import CellEmbeddings, directions
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.review.evaluation import metrics
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import concatenate
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import points, read_parts

VOXEL = (30.0, 12.0, 12.0)
GIVEN, DRAWS = 10, 200


def embedded(name: str, image: np.ndarray, labels: np.ndarray, model: str) -> Path:
    inputs = {"image": stored(f"{name}-image", image, VOXEL, "image")}
    inputs["segmentation"] = stored(f"{name}-labels", labels, VOXEL)
    return run(f"{name}-{Path(model).stem}-embedded", inputs=inputs, embeddings={"model": model})


def compare(output: Path, labels: np.ndarray, truth: dict[int, str]) -> None:
    """Ten cells of each class are drawn as the user's, and the others are scored.

    Sizes get a curved border, as dendrites are both the largest cells and, as spines, the smallest.
    """
    ids, classes = np.array(list(truth), np.uint64), np.array(list(truth.values()))
    cells = CellEmbeddings.of(RunFolder.at(to_url(output))).find(ids)
    voxels = dict(zip(*np.unique(labels, return_counts=True), strict=True))
    plain = np.log([[voxels[cell] for cell in ids], cells["nodes"], cells["radius_nm"]]).T
    plain = (plain - plain.mean(0)) / plain.std(0)
    rng, scores = np.random.default_rng(0), []
    for _ in range(DRAWS):
        given = np.zeros(len(ids), bool)
        for name in np.unique(classes):
            given[rng.choice(np.flatnonzero(classes == name), GIVEN, replace=False)] = True
        ours = Classifier(cells["embedding"][given], classes[given])(cells["embedding"])["label"]
        sizes = SVC(C=10).fit(plain[given], classes[given]).predict(plain)
        scores.append([(found == classes)[~given].mean() for found in (ours, sizes)])
    print(dict(Counter(classes.tolist())))
    for name, own in zip(("embeddings", "size and radius"), np.transpose(scores), strict=True):
        low, high = np.percentile(own, (5, 95))
        print(f"{name}: {own.mean():.1%} right; {low:.1%} to {high:.1%} in nine draws of ten")


def training(model: str) -> None:
    """The model-labelled cells of train.h5, cut into pieces so that some are lone spines."""
    image, cells = kasthuri("train.h5", "raw"), kasthuri("train.h5", "labels")
    listed = yaml.safe_load((RECIPES / "classes.yaml").read_text())
    kinds = {cell: kind for kind in ("axon", "dendrite") for cell in listed[kind]}
    pieces, whole = np.zeros(cells.shape, np.uint64), Box.at((0, 0, 0), cells.shape)
    for box in Grid(whole, (100, 256, 256)):
        own = cc3d.dust(cells[box.within(whole)], 3000)
        own = cc3d.connected_components(own, out_dtype=np.uint64)
        pieces[box.within(whole)] = np.where(own, own + pieces.max(), 0)
    owners = np.zeros(pieces.max() + 1, int)
    owners[pieces] = cells
    truth = {piece: kinds[cell] for piece, cell in enumerate(owners) if piece and cell in kinds}
    compare(embedded("train-pieces", image, pieces, model), pieces, truth)


def dev_classes() -> dict[int, str]:
    """A cell that makes one of the paper's synapses is an axon, and one that gets it a dendrite."""
    with (data_folder() / "kasthuri/dev_synapses.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if int(row["pre_id"] or 0)]
    axons, dendrites = ({int(row[f"{side}_id"]) for row in rows} for side in ("pre", "post"))
    return {cell: "axon" if cell in axons else "dendrite" for cell in sorted(axons ^ dendrites)}


def true_cells(model: str) -> None:
    labels = kasthuri("dev.h5", "labels")
    compare(embedded("dev", kasthuri("dev.h5", "raw"), labels, model), labels, dev_classes())


def _of_run(layer: str, model: str, spacing: int) -> tuple[Path, np.ndarray]:
    """The embeddings of a layer of dev.h5's run with the defaults, and that layer."""
    segmentation("kasthuri", "learned")
    made = WORK / "kasthuri-methods" / layer
    inputs = {"image": WORK / "kasthuri-image", "segmentation": made}
    keys = {"model": model, "spacing": spacing}
    return run(f"{layer}-{Path(model).stem}-embedded", inputs=inputs, embeddings=keys), read(made)


def segmented(model: str) -> None:
    """The same cells' largest segments, which is what a user would click on."""
    output, segments = _of_run("segmentation", model, 1000)
    labels, truth = kasthuri("dev.h5", "labels"), dev_classes()
    main = metrics.main_segments(metrics.overlaps(segments, labels), np.array(list(truth)))
    shared = Counter(main.tolist())
    kinds = dict(zip(main.tolist(), truth.values(), strict=True))
    compare(output, segments, {n: kind for n, kind in kinds.items() if n and shared[n] == 1})


def joins(model: str) -> None:
    """Whether embeddings add to the classifier of joins, on the pairs that it judged in dev.h5.

    Each end counts by its piece of the draft: by that piece's mean, and by its nearest node.
    """
    output, draft = _of_run("draft", model, 500)
    rows = concatenate(read_parts(Store(to_url(WORK / "kasthuri-methods/joins.parquet"))))
    nodes = concatenate(read_parts(Store(to_url(output / "node_embeddings.parquet"))))
    ends = np.array([points(rows, suffix=end) for end in "12"])
    pieces = draft[tuple(np.moveaxis(ends, 2, 0))]
    cells = metrics.main_cells(metrics.overlaps(draft, kasthuri("dev.h5", "labels")), pieces)
    known = (cells != 0).all(0) & np.isin(pieces, nodes["cell_id"]).all(0)
    vectors, places = np.stack(list(nodes["embedding"])), points(nodes) * VOXEL

    def seen(piece: int, voxel: np.ndarray) -> np.ndarray:
        own = np.flatnonzero(nodes["cell_id"] == piece)
        nearest = own[np.linalg.norm(places[own] - voxel * VOXEL, axis=1).argmin()]
        return directions(np.stack([vectors[own].mean(0), vectors[nearest]]))

    a, b = (np.array(list(map(seen, pieces[n, known], ends[n, known]))) for n in (0, 1))
    alike, same = (a * b).sum(2), (cells[0] == cells[1])[known]
    said = logit(rows["probability"][known].clip(1e-4, 1 - 1e-4))[:, None]
    options = {
        "the classifier": said,
        "and similarities": np.hstack([said, alike]),
        "and both embeddings": np.hstack([said, alike, a[:, 0], b[:, 0]]),
    }
    print(f"{len(same)} pairs, of which {same.sum()} are one cell")
    for name, features in options.items():
        folds = {"groups": cells[1, known], "cv": GroupKFold(5), "method": "predict_proba"}
        chance = cross_val_predict(LogisticRegression(max_iter=1000), features, same, **folds)[:, 1]
        print(
            f"{name}: {((chance > 0.5) != same).sum()} wrong, AUC {roc_auc_score(same, chance):.3f}"
        )
    made = rows["joined"][known]
    print(f"Of {made.sum()} joins that were made, {(made & ~same).sum()} are wrong. AUC:")
    for name, own in (
        ("the classifier", said[:, 0]),
        *zip(("means", "nodes"), alike.T, strict=True),
    ):
        print(f"  {name}: {roc_auc_score(same[made], own[made]):.3f}")


if __name__ == "__main__":
    parts = {"training": training, "kasthuri": true_cells, "segmented": segmented, "joins": joins}
    parts[sys.argv[1]](to_url(sys.argv[2]) if sys.argv[2:] else "starter")
