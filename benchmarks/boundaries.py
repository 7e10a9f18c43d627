"""The accuracy of the affinity and semantic nets.

    python -m benchmarks.boundaries starter|defects|semantic|fine_tuning

`recipes/prepare.py` must have run. Work resumes in `benchmarks/work`.
"""

import json
import sys
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import yaml
from scipy import ndimage

from benchmarks.common import RECIPES, data_folder, kasthuri, run, stored, train
from wiremill.engine.yaml_files import read_mapping
from wiremill.review.evaluation.synapse_metrics import read_synapses
from wiremill.segmentation.annotations import CLASSES, read_classes
from wiremill.simulation.tissue import RESOLUTION
from wiremill.volumes.importers.importer import Kind
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

DEV = RECIPES / "data/dev"


def damaged() -> str:
    """Every sixth section is in turn missing, blurred, or slipped by up to 10 pixels."""
    image, rng = kasthuri("dev.h5", "raw"), np.random.default_rng(0)
    for turn, z in enumerate(range(3, len(image) - 1, 6)):
        slipped = ndimage.shift(image[z], rng.integers(-10, 11, 2), order=0, mode="reflect")
        image[z] = (0 * image[z], ndimage.gaussian_filter(image[z], 3), slipped)[turn % 3]
    return stored("dev-damaged", image, RESOLUTION, "image")


def score(
    name: str, image: str | Path, truth: str | Path = DEV / "labels", **settings: Any
) -> None:
    inputs = {"image": image, "truth": truth}
    folder = run(name, inputs=inputs, affinities=settings, segment={"agglomeration": "mean"})
    scores = json.loads((folder / "scores.json").read_text())
    keys = ("adapted_rand_error", "voi_split", "voi_merge", "voi")
    print(name, *(f"{key} {scores[key]:.3f}" for key in keys), flush=True)


def starter() -> None:
    score("starter-damaged", damaged())
    score("starter-4-orientations", DEV / "image", orientations=4)
    score("starter", DEV / "image")


def defects() -> None:
    """Two small nets, alike but for the augmentations that imitate defects."""
    plain = read_mapping(RECIPES / "small.yaml") | {"augment": {"defects": 0, "blur": 0}}
    models = {"with": RECIPES / "data/small.safetensors", "without": train("small-plain", plain)}
    for name, model in models.items():
        score(f"{name}-defects", DEV / "image", model=model)
        score(f"{name}-defects-damaged", damaged(), model=model)


def fine_tuning() -> None:
    """The spec on the training page, on one volume of fly tissue, and scored on the other."""

    def layer(name: str, kind: Kind) -> str:
        with h5py.File(next((data_folder() / "boundary_maps").glob(f"{name}*.h5"))) as file:
            return stored(f"fly-{name}", file["stack"][:], (10, 10, 10), kind)

    page = (RECIPES.parent / "docs/guides/training.md").read_text()
    recipe = yaml.safe_load(page.partition("```yaml")[2].partition("```")[0])
    recipe["volumes"] = [
        {"image": layer("train-image", "image"), "labels": layer("train-gt", "labels")}
    ]
    unseen = layer("test-image", "image"), layer("test-gt", "labels")
    score("fly-starter", *unseen)
    score("fly-tuned", *unseen, model=train("fly", recipe))


def semantic() -> None:
    """The listed presynaptic cells are axons, and the postsynaptic ones dendrites."""
    folder = run("semantic", inputs={"image": DEV / "image"}, semantic={})
    layer, labels = Layer.open(to_url(folder / "semantic")), kasthuri("dev.h5", "labels")
    classes = read_classes(layer, layer.bounds, layer.resolution)
    cells = labels.ravel().astype(np.int64)
    votes = np.bincount(cells * len(CLASSES) + classes.ravel(), None, (cells.max() + 1) * 6)
    votes = votes.reshape(-1, len(CLASSES))
    synapses = read_synapses(to_url(DEV / "synapses.csv"))
    for end, name in (("pre_id", "axon"), ("post_id", "dendrite")):
        own, kind = votes[np.setdiff1d(synapses[end], 0).astype(int)], CLASSES.index(name)
        sure = own[:, 1:].max(1) >= 0.6 * own.sum(1)
        right = sure & (own[:, 1:].argmax(1) + 1 == kind)
        print(
            f"{name}: {own[:, kind].sum() / own.sum():.3f} of voxels; of {len(own)} cells,", end=""
        )
        print(f" {right.sum()} right, {(sure & ~right).sum()} wrong, {(~sure).sum()} undecided")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        {test.__name__: test for test in (starter, defects, semantic, fine_tuning)}[name]()
