"""How the boundary starters do on three tissues, whether the warning is right, and `adapt`.

    python -m benchmarks.transfer volumes|float32|supervoxels|adapted|unlabelled|warnings

`thresholds` and `warnings_in_training` show how the settings were chosen, on training data.
`thresholds` and `looks` need `recipes/prepare.py` to have run. Work resumes in `benchmarks/work`.
"""

import itertools
import json
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fastremap
import numpy as np
from scipy import ndimage

import wiremill
from benchmarks.common import RECIPES, WIREMILL, WORK, data_folder, read, run, stored, train, volume
from recipes.prepare import fly_cube
from wiremill.engine.yaml_files import read_mapping
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.review.evaluation import metrics
from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import fold, lookup

VOXELS = {"kasthuri": (30, 12, 12), "fib25": (8, 8, 8), "larva": (50, 4, 4)}
PAINTED = {"kasthuri": (2, 7, 12), "fib25": (20, 60, 100), "larva": (2, 7, 12)}
MINUTES = {"kasthuri": 3, "fib25": 3, "larva": 10}
Tissue = tuple[np.ndarray, np.ndarray, Resolution]  # image, labels, voxel


def tissue(name: str, part: Any = ..., file: str = "dev") -> Tissue:
    if (name, file) == ("fib25", "train"):
        image, labels = fly_cube(data_folder() / name)
    else:
        image, labels = (volume(f"{name}/{file}.h5", own) for own in ("raw", "labels"))
    return image[part], labels[part], VOXELS[name]


def second_half(name: str) -> Tissue:
    image, labels, voxel = tissue(name)
    return image[len(image) // 2 :], labels[len(image) // 2 :], voxel


def segmented(name: str, own: Tissue, model: str = "starter", **keys: Any) -> Path:
    """Segment by mean affinity, and print the scores and the model's doubt."""
    image, labels, voxel = own
    inputs = {"image": stored(f"{name}-image", image, voxel, "image")}
    inputs["truth"] = stored(f"{name}-labels", labels, voxel)
    name = "-".join([name, Path(model).stem, *keys.values()])
    folder = run(
        name, inputs=inputs, affinities={"model": model} | keys, segment={"agglomeration": "mean"}
    )
    scores, check = (
        json.loads((folder / f"{file}.json").read_text()) for file in ("scores", "model_check")
    )
    shown = (f"{key} {scores[key]:.3f}" for key in ("adapted_rand_error", "voi_split", "voi_merge"))
    verdict = f"doubt {check['doubt']:.3f}", "warned" if check["warnings"] else "not warned"
    print(name, *shown, f"voi {scores['voi']:.3f}", *verdict, sep=", ", flush=True)
    return folder


def volumes() -> None:
    for name in VOXELS:
        segmented(name, tissue(name))


def float32() -> None:
    for name in VOXELS:
        segmented(name, tissue(name), precision="float32")


def supervoxels() -> None:
    """The best possible agglomeration: each supervoxel joins the cell that it overlaps most."""
    pieces = read(segmented("kasthuri", tissue("kasthuri")) / "supervoxels")
    pieces, labels = fastremap.renumber(pieces)[0].astype(np.uint64), tissue("kasthuri")[1]
    pairs, sizes = fastremap.unique((pieces << 32 | labels)[labels > 0], return_counts=True)
    order = np.argsort(-sizes.astype(int), kind="stable")
    best = fold({"piece": pairs[order] >> 32, "cell": pairs[order] & 0xFFFFFFFF}, ("piece",), {})
    joined = lookup(best["piece"], best["cell"], pieces) * (pieces > 0)
    print(metrics.scores(metrics.overlaps(joined, labels)))


def adapt(name: str, minutes: float, painted: bool) -> str:
    """On the first half of a volume. Ids differ from section to section."""
    image, labels, voxel = tissue(name)
    half, paint = len(image) // 2, np.zeros(labels.shape, np.uint32)
    for z in PAINTED[name]:
        paint[z] = (fastremap.renumber(labels[z])[0].astype(np.uint32) + 1000 * z) * (labels[z] > 0)
    model = WORK / f"{name}-{'painted' if painted else 'unpainted'}.safetensors"
    flags = [stored(f"{name}-first", image[:half], voxel, "image"), f"--minutes={minutes}"]
    flags += [f"--labels={stored(f'{name}-paint', paint[:half], voxel)}"] if painted else []
    if not model.exists():
        subprocess.run([*WIREMILL, "adapt", *flags, f"--output={model}"], check=True)
    return str(model)


def adapted() -> None:
    for name in reversed(VOXELS):
        for model in ("starter", adapt(name, MINUTES[name], True)):
            segmented(f"{name}-second", second_half(name), model)


def unlabelled() -> None:
    segmented("larva-second", second_half("larva"), adapt("larva", 3, False))


def spoilt(own: Tissue) -> Iterator[tuple[str, Tissue]]:
    """As it is, and as a poor microscope or a user's mistake would give it."""
    (image, labels, (z, y, x)), rng = own, np.random.default_rng(0)
    noisy = image + rng.normal(0, 2.5 * image.std(), image.shape)
    shifts = rng.integers(-150, 150, (len(image), 2)) // x

    def shifted(array: np.ndarray) -> np.ndarray:
        return np.stack([np.roll(*pair, (0, 1)) for pair in zip(array, shifts, strict=True)])

    yield "plain", own
    yield "inverted", (255 - image, *own[1:])
    yield "noisy", ((noisy / 2 + 64).clip(1, 255).astype(np.uint8), *own[1:])
    yield "blurred", (ndimage.gaussian_filter(image, (0, 36 / y, 36 / x)), *own[1:])
    yield "unaligned", (shifted(image), shifted(labels), own[2])
    yield "mislabelled", (image, labels, (z, y / 4, x / 4))


def warnings(file: str = "dev") -> None:
    parts = {"kasthuri": np.s_[:24, :256, :256], "fib25": np.s_[:112, :112, :112]}
    parts |= {"larva": np.s_[15:]} if file == "dev" else {}
    for name, part in parts.items():
        for way, own in spoilt(tissue(name, part, file)):
            segmented(f"{name}-{file}-{way}", own)


def warnings_in_training() -> None:
    """The pairs on which the limit of doubt was chosen."""
    warnings("train")


def in_memory(model: str, own: Tissue) -> np.ndarray:
    return Runner.of("affinities", InferenceSettings(model=model), own[2]).over(own[0])


def thresholds() -> None:
    """Mean scores over parts of each starter's training data, for each setting."""
    fly = (read(RECIPES / f"data/fly-z-tem/{own}")[:30, :256, :256] for own in ("image", "labels"))
    samples = {
        "sections": [tissue("kasthuri", np.s_[30:70, :384, :384], "train"), (*fly, (48, 8, 8))],
        "isotropic": [tissue("fib25", np.s_[80:240, 80:280, 80:280], "train")],
    }
    for name, parts in samples.items():
        found = [in_memory(str(RECIPES / f"data/{name}.safetensors"), own) for own in parts]
        for high, size, threshold in itertools.product(
            (0.96, 0.99), (200, 600), (0.25, 0.35, 0.45, 0.55)
        ):
            keys = {"high": high, "min_size": size, "threshold": threshold}
            segments = (wiremill.segment(own, **keys) for own in found)
            overlaps = map(metrics.overlaps, segments, (own[1] for own in parts))
            print(
                name, keys, [round(metrics.scores(own)["voi"], 3) for own in overlaps], flush=True
            )


def looks() -> None:
    """What each ingredient of the recipe adds in 400 steps, on the first half of the larva."""
    whole = read_mapping(RECIPES / "sections.yaml") | {"steps": 400}
    plain = {key: whole["augment"][key] for key in ("defects", "blur")}

    def without(word: str) -> list[dict[str, Any]]:
        return [own for own in whole["volumes"] if word not in own["image"]]

    for name, keys in {
        "all": {},
        "no-looks": {"augment": plain},
        "no-fly": {"volumes": without("fly")},
        "no-varied": {"volumes": without("varied")},
    }.items():
        segmented("larva-first-half", tissue("larva", np.s_[:15]), train(name, whole | keys))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
