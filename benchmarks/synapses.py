"""Synapse accuracy, each figure on tissue that its nets never saw.

    python -m benchmarks.synapses kasthuri|vnc|simulated|starter

The first two train a net on each half of a volume, and score it on the other. They need
`recipes/prepare.py` and `recipes/small.yaml` to have run. Work resumes in `benchmarks/work`.
"""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import Any

import cc3d
import numpy as np
from PIL import Image

from benchmarks.agglomeration import METHODS, segmentation
from benchmarks.common import RECIPES, WORK, data_folder, read, run, stored, train
from wiremill.engine.yaml_files import read_mapping
from wiremill.review.evaluation import metrics
from wiremill.review.evaluation.scoring import Listed, evaluate
from wiremill.review.evaluation.synapse_metrics import (
    MATCH_DISTANCE,
    match,
    read_synapses,
    score_synapses,
    where_complete,
)
from wiremill.simulation.sample import store_tissue
from wiremill.simulation.tissue import simulate
from wiremill.volumes.box import Box
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import points, read_parts

DEV, SIMULATED = RECIPES / "data/dev", RECIPES / "data/simulated101"
Scores = dict[tuple[float, float], float]
COUNTS = ("synapses", "true_synapses", "matched_synapses", "matched_with_partners")


def halves(box: Box, x: int) -> list[tuple[list[int], list[int]]]:
    """Each half to train on, with the one to score on."""
    x0, y0, z0, x1, y1, z1 = box.xyz
    left, right = [x0, y0, z0, x, y1, z1], [x, y0, z0, x1, y1, z1]
    return [(left, right), (right, left)]


def scored(run_folder: Path, table: str, truth: Path) -> dict[str, Any]:
    layer = Layer.open(to_url(run_folder / table.replace("synapses", "clefts")))
    listed = Listed.open(to_url(truth), None)
    return evaluate(layer, None, listed, to_url(run_folder / f"{table}.parquet"))


def f1_scores(layer: Layer, counted: np.ndarray, centres: np.ndarray) -> Scores:
    """Within the mask `counted`, for each threshold and least volume."""
    probability, true, scores = layer.read(layer.bounds), counted[*centres.astype(int).T], {}
    for threshold in (0.5, 0.7, 0.8, 0.9, 0.95):
        found = cc3d.statistics(cc3d.connected_components(probability > 255 * threshold))
        volumes = found["voxel_counts"][1:] * np.prod(layer.resolution)
        for least in (1e5, 2e5, 4e5, 8e5):
            own = found["centroids"][1:][volumes >= least]
            mine, theirs = match(own * layer.resolution, centres * layer.resolution, MATCH_DISTANCE)
            inside = counted[*own.astype(int).T]
            inside[mine] = true[theirs]
            scores[threshold, least] = 2 * true[theirs].sum() / (inside.sum() + true.sum())
    return scores


def best_settings(*scores: Scores) -> dict[str, float]:
    threshold, least = max(scores[0], key=lambda key: (sum(own[key] for own in scores), key))
    print(threshold, least, [own[threshold, least] for own in scores], file=sys.stderr)
    return {"threshold": threshold, "min_volume": least}


def mask_of(corners: list[int], volume: Box) -> np.ndarray:
    mask = np.zeros(volume.shape, bool)
    mask[Box.from_xyz(corners).within(volume)] = True
    return mask


def cleft_settings(name: str, model: str, seen: np.ndarray) -> tuple[Path, dict[str, float]]:
    """A cleft model's probability on `dev.h5`, and the settings that suit what it learnt from:
    that volume within the mask `seen`, and simulated tissue.
    """
    layers, scores = [], []
    for sample, counted in ((DEV, seen & (read(DEV / "complete") != 0)), (SIMULATED, None)):
        inputs = {"image": sample / "image", "segmentation": sample / "labels"}
        folder = run(f"{name}-{sample.name}", inputs=inputs, synapses={"model": model})
        layers.append(folder / "cleft_probability")
        layer = Layer.open(to_url(layers[-1]))
        everywhere = np.ones(layer.bounds.shape, bool)
        centres = points(read_synapses(to_url(sample / "synapses.csv")))
        scores.append(f1_scores(layer, everywhere if counted is None else counted, centres))
    return layers[0], best_settings(*scores)


def starter() -> dict[str, float]:
    """How the settings that the cleft starter carries were chosen."""
    return cleft_settings("clefts-starter", "starter", np.ones(1, bool))[1]


def kasthuri() -> dict[str, Any]:
    """Each synapse is taken from the run whose nets did not see its half."""
    found = [held_out_synapses(fold) for fold in range(2)]
    return {
        name: scored_strictly(concatenate(own[name] for own in found), layer)
        for name, layer in segmentations().items()
    }


def segmentations() -> dict[str, Path]:
    return {"true cells": DEV / "labels"} | {own: segmentation("kasthuri", own) for own in METHODS}


def held_out_synapses(fold: int) -> dict[str, Rows]:
    """On each segmentation. The starter saw both halves, so `clefts` starts from a remake."""
    bounds, models, found = Layer.open(to_url(DEV / "image")).bounds, {}, {}
    seen, unseen = halves(bounds, 288)[fold]
    for task in ("clefts-1", "clefts", "partners"):
        recipe = read_mapping(RECIPES / f"{task}.yaml")
        recipe |= {"start_from": models["clefts-1"]} if task == "clefts" else {}
        recipe["volumes"][0]["bbox"] = seen
        models[task] = train(f"kasthuri-{task}-{fold}", recipe)
    clefts, keys = cleft_settings(f"kasthuri-{fold}", models["clefts"], mask_of(seen, bounds))
    for name, layer in segmentations().items():
        inputs = {"image": DEV / "image", "segmentation": layer, "clefts": clefts}
        synapses = keys | {"partner_model": models["partners"]}
        folder = run(f"kasthuri-{fold}-{layer.name}", inputs=inputs, synapses=synapses)
        rows = concatenate(read_parts(Store(to_url(folder / "synapses.parquet"))))
        found[name] = take(rows, Box.from_xyz(unseen).holds(points(rows)))
    return found


def scored_strictly(found: Rows, cells: Path) -> dict[str, Any]:
    """Precision and recall count only where the list is complete, and partners everywhere."""
    true, complete = (
        read_synapses(to_url(DEV / "synapses.csv")),
        Layer.open(to_url(DEV / "complete")),
    )
    overlaps, voxel = metrics.overlaps(read(cells), read(DEV / "labels")), complete.resolution
    everywhere = score_synapses(found, true, voxel, overlaps)
    counted, listed = where_complete(found, true, complete, MATCH_DISTANCE)
    within = score_synapses(counted, listed, voxel, overlaps)
    matched = match(points(counted) * voxel, points(listed) * voxel, MATCH_DISTANCE)[0]
    confidence = counted["confidence"][matched], np.delete(counted["confidence"], matched)
    return (
        {key: within[key] for key in (*COUNTS[:3], "synapse_precision", "synapse_recall")}
        | {key: everywhere[key] for key in (COUNTS[3], "assignment_accuracy", "wiring_accuracy")}
        | {"listed_is_more_confident": float(np.greater.outer(*confidence).mean())}
    )


def vnc() -> dict[str, float]:
    def stack(name: str) -> np.ndarray:
        return np.stack([Image.open(f) for f in sorted((data_folder() / "vnc" / name).iterdir())])

    resolution, total, mask = (50, 4.6, 4.6), Counter[str](), stack("labels") == 223
    volume = {"image": stored("vnc-image", stack("raw"), resolution, "image")}
    volume["clefts"] = stored("vnc-clefts", mask, resolution)
    centres = cc3d.statistics(cc3d.connected_components(mask))["centroids"][1:, ::-1]
    (WORK / "vnc.csv").write_bytes(to_csv("xyz", centres.tolist()))
    inputs = {"image": volume["image"], "segmentation": stored("vnc-none", 0 * mask, resolution)}
    for fold, (seen, unseen) in enumerate(halves(Box.at((0, 0, 0), mask.shape), 512)):
        recipe = read_mapping(RECIPES / "clefts-1.yaml") | {"volumes": [volume | {"bbox": seen}]}
        recipe |= {"resolution": [9.2, 9.2, 50], "patch": [64, 64, 6], "steps": 900}
        recipe |= {"start_from": "data/affinities.safetensors", "learning_rate": 0.001}
        settings = {"model": train(f"vnc-{fold}", recipe), "orientations": 2}
        whole = run(f"vnc-{fold}", inputs=inputs, synapses=settings) / "cleft_probability"
        layer = Layer.open(to_url(whole))
        chosen = best_settings(f1_scores(layer, mask_of(seen, layer.bounds), centres[:, ::-1]))
        keys = {"inputs": {"probability": whole}, "bbox": unseen, "components": chosen}
        scores = scored(run(f"vnc-{fold}-unseen", **keys), "components", WORK / "vnc.csv")
        total.update({key: scores[key] for key in COUNTS[:3]})
    found, true, matched = (total[key] for key in COUNTS[:3])
    return dict(total) | {"f1": 2 * matched / (found + true)}


def simulated() -> dict[str, Any]:
    sample = WORK / "simulated"
    if not (sample / "synapses.csv").exists():
        store_tissue(simulate((64, 384, 384), seed=11), Store(to_url(sample)))
    inputs = {"image": sample / "image", "truth": sample / "labels"}
    inputs["true_synapses"] = sample / "synapses.csv"
    folder = run("simulated-run", inputs=inputs, affinities={}, segment={}, synapses={})
    scores = json.loads((folder / "scores.json").read_text())
    return {key: value for key, value in scores.items() if not isinstance(value, list)}


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, json.dumps(globals()[name](), indent=2), flush=True)
