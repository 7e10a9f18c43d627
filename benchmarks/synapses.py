"""Synapse accuracy, each figure on tissue that its nets never saw.

    python -m benchmarks.synapses kasthuri|vnc|simulated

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

from benchmarks.common import RECIPES, WORK, data_folder, run, stored, train
from wiremill.engine.yaml_files import read_mapping
from wiremill.review.evaluation.scoring import Listed, evaluate
from wiremill.review.evaluation.synapse_metrics import MATCH_DISTANCE, match
from wiremill.simulation.sample import store_tissue
from wiremill.simulation.tissue import simulate
from wiremill.volumes.box import Box
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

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


def best_settings(layer: Layer, seen: Box, centres: np.ndarray) -> dict[str, float]:
    """The threshold and the least volume with the best F1 where the net was trained."""
    probability, true, scores = layer.read(seen), centres[seen.holds(centres)], {}
    for threshold in (0.5, 0.7, 0.8, 0.9):
        found = cc3d.statistics(cc3d.connected_components(probability > 255 * threshold))
        volumes = found["voxel_counts"][1:] * np.prod(layer.resolution)
        for least in (1e5, 2e5, 4e5, 8e5):
            own = found["centroids"][1:][volumes >= least] + seen.start
            pairs = match(own * layer.resolution, true * layer.resolution, MATCH_DISTANCE)[0]
            scores[threshold, least] = len(pairs) / (len(own) + len(true))
    threshold, least = max(scores, key=lambda key: (scores[key], key))
    return {"threshold": threshold, "min_volume": least}


def kasthuri() -> dict[str, float]:
    dev, total = RECIPES / "data/dev", Counter[str]()
    image = Layer.open(to_url(dev / "image"))
    for fold, (seen, unseen) in enumerate(halves(image.bounds, 288)):
        models = {}
        for task, key in (("clefts", "model"), ("partners", "partner_model")):
            recipe = read_mapping(RECIPES / f"{task}.yaml")
            recipe["volumes"][0]["bbox"] = seen
            models[key] = train(f"kasthuri-{task}-{fold}", recipe)
        inputs = {"image": dev / "image", "segmentation": dev / "labels"}
        folder = run(f"kasthuri-{fold}", inputs=inputs, bbox=unseen, synapses=models)
        scores = scored(folder, "synapses", dev / "synapses.csv")
        total.update({key: scores[key] for key in COUNTS})
        total["right"] += round(scores["assignment_accuracy"] * scores["matched_with_partners"])
    return dict(total) | {
        "recall": total["matched_synapses"] / total["true_synapses"],
        "per_um3": total["synapses"] / (image.bounds.size * np.prod(image.resolution) / 1e9),
        "partners_and_direction": total["right"] / total["matched_with_partners"],
    }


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
        recipe = read_mapping(RECIPES / "clefts.yaml") | {"volumes": [volume | {"bbox": seen}]}
        recipe |= {"resolution": [9.2, 9.2, 50], "patch": [64, 64, 6], "steps": 900}
        recipe |= {"start_from": "data/affinities.safetensors", "learning_rate": 0.001}
        settings = {"model": train(f"vnc-{fold}", recipe), "orientations": 2}
        whole = run(f"vnc-{fold}", inputs=inputs, synapses=settings) / "cleft_probability"
        chosen = best_settings(Layer.open(to_url(whole)), Box.from_xyz(seen), centres[:, ::-1])
        print(chosen, file=sys.stderr)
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
        benchmark = {"kasthuri": kasthuri, "vnc": vnc, "simulated": simulated}[name]
        print(name, json.dumps(benchmark(), indent=2), flush=True)
