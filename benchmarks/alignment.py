"""The accuracy and the cost of fine alignment.

python -m benchmarks.alignment damaged|methods|segmentation|real|clean|memory
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.spatial import KDTree

from benchmarks.common import (
    WORK,
    data_folder,
    in_new_process,
    kasthuri,
    read,
    run,
    seconds,
    stored,
    volume,
    weigh,
)
from wiremill.alignment.correlation import band_pass
from wiremill.alignment.fine.masked_shares import MaskedShares
from wiremill.alignment.points import Mapping
from wiremill.alignment.transforms import Polynomial
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.pipeline.planning import plan_from_keys
from wiremill.review.evaluation import metrics
from wiremill.simulation.damage import Damaged, distort
from wiremill.simulation.tissue import RESOLUTION
from wiremill.volumes.store import Store, to_url

SEEDS = (0, 1, 2)


def damage(volume: str, seed: int) -> list[Damaged]:
    """32 sections, each distorted, and every fourth with a fold or a crack."""
    rng, sections = np.random.default_rng(seed), []
    for z, section in enumerate(kasthuri(volume, "raw")[32 * seed :][:32]):
        tear = (("fold", "crack")[z // 4 % 2], rng.uniform(12, 28)) if z % 4 == 2 else None
        lit = (section - 128.0) * rng.uniform(0.75, 1.15) + rng.uniform(115, 140)
        sections.append(distort(lit, rng, 3, 15, 3, tear))
    return sections


def mapping(output: Path) -> Mapping:
    return Mapping(RunFolder.at(to_url(output)))


def errors(sections: list[Damaged], places: Mapping) -> list[float]:
    """Between neighbours: the median, the 95th percentile, and the median beside a defect.
    Then the median from the first section to the last."""
    points, seen, near = np.random.default_rng(0).uniform(16, 496, (1500, 2)), [], []
    for z, section in enumerate(sections):
        sound = section.defects == 0
        pixels, origins = np.argwhere(sound)[:, ::-1], section.origin[sound]
        gaps, nearest = KDTree(origins, balanced_tree=False).query(points)
        found = places.section(z)(pixels[nearest] + points - origins[nearest])
        seen.append(np.where(gaps[:, None] < 1, found, np.nan))
        near.append((ndimage.distance_transform_edt(sound)[sound][nearest] < 40) & ~sound.all())
    steps, beside = np.linalg.norm(np.diff(seen, axis=0), axis=2), np.array(near)
    ends = np.linalg.norm(seen[-1] - seen[0], axis=1)
    close = steps[beside[1:] | beside[:-1]]
    return [*np.nanpercentile(steps, (50, 95)), np.nanmedian(close), np.nanmedian(ends)]


def damaged_image(seed: int) -> dict[str, str]:
    images = np.stack([own.pixels for own in damage("dev.h5", seed)]).round().astype(np.uint8)
    return {"image": stored(f"damaged-{seed}", images, RESOLUTION, "image")}


def report(name: str, seed: int = 0, **settings: Any) -> None:
    name, inputs = f"{name}-{seed}", damaged_image(seed)
    took = seconds(lambda: run(name, inputs=inputs, align=settings))
    found = errors(damage("dev.h5", seed), mapping(WORK / name))
    print(name, *(f"{value:.2f}" for value in found), f"{took / 32:.2f} s a section", flush=True)


def damaged() -> None:
    for seed in SEEDS:
        report("fine", seed)
        report("finer", seed, pixel=12)


def methods() -> None:
    """The runs share their rough alignment, so times are only for comparing with each other."""
    for own in ("blocks", "net", "refine", "net refine", "blocks net refine"):
        report("methods", field={"methods": own.split()})
    report("methods", detect=False)
    report("methods", fine=False)


def segmentation() -> None:
    """VOI on the voxels that the damaged sections still show, less 24 pixels at the edge."""
    stages = {"affinities": {}, "segment": {}}
    for seed in SEEDS:
        truth, raw = (kasthuri("dev.h5", name)[32 * seed :][:32] for name in ("labels", "raw"))
        whole = {"image": stored(f"whole-{seed}", raw, RESOLUTION, "image")}
        original = read(run(f"original-{seed}", inputs=whole, **stages) / "segmentation")
        output = run(f"fine-{seed}", inputs=damaged_image(seed), align={}, **stages)
        places, found, rows = mapping(output), read(output / "segmentation"), []
        for z, section in enumerate(damage("dev.h5", seed)):
            pixels = np.argwhere(section.defects == 0)[::3, ::-1]
            true = np.rint(section.origin[tuple(pixels.T[::-1])]).astype(int)
            moved = np.rint(places.section(z)(pixels.astype(float))).astype(int)
            kept = ((true >= 24) & (true < 488) & (moved >= 0) & (moved < 512)).all(1)
            true, moved = (tuple(own[kept].T[::-1]) for own in (true, moved))
            rows.append(np.stack([truth[z][true], original[z][true], found[z][moved]]).astype("u8"))
        labels, *both = np.hstack(rows)[:, None, None]
        before, after = (metrics.scores(metrics.overlaps(own, labels))["voi"] for own in both)
        print(f"seed {seed}: VOI {before:.3f} as published, {after:.3f} damaged and realigned")


def real() -> None:
    """Correlation of the real folded section with its neighbour, within 60 pixels of the fold."""
    *pair, mask = (np.array(Image.open(data_folder() / f"damaged/DOLW7_{n}.png")) for n in "01m")
    image, mask = stored("folded", np.stack(pair), (50, 50, 50), "image"), mask > 127
    given = {"defects": stored("fold", np.stack([mask & False, mask]), (50, 50, 50))}
    beside = np.argwhere(~mask & (ndimage.distance_transform_edt(~mask) < 60))[:, ::-1]
    for name, inputs, settings in (
        ("rough", {}, {"fine": False}),
        ("no mask", {}, {"detect": False}),
        ("given", given, {}),
        ("detected", {}, {}),
    ):
        output = run(f"folded-{name}", inputs={"image": image} | inputs, align=settings)
        moved, aligned = mapping(output).section(1)(beside.astype(float)), read(output / "aligned")
        aligned = np.where(aligned > 0, aligned, np.float32("nan"))
        for kind, images in (("pixels", aligned), ("detail", map(band_pass, aligned))):
            values = np.stack(
                [
                    ndimage.map_coordinates(own, moved.T[::-1], order=1, cval=np.nan)
                    for own in images
                ]
            )
            print(name, kind, f"{np.corrcoef(values[:, np.isfinite(values).all(0)])[0, 1]:.3f}")
    masked = read(WORK / "folded-detected/misalignment")[1] > 0
    places = mapping(WORK / "folded-detected").section(1)(np.argwhere(mask)[:, ::-1].astype(float))
    covered = ndimage.map_coordinates(masked, places.T[::-1], order=0, mode="nearest")
    print(f"{covered.mean():.1%} of the fold is masked;", shares(WORK / "folded-detected"))
    points = np.indices(mask.shape)[::-1, ::32, ::32].reshape(2, -1).T.astype(float)
    for z in (0, 1):
        moved = mapping(WORK / "folded-detected").section(z)(points)
        bends = np.linalg.norm(Polynomial.rigid(points, moved)(points) - moved, axis=1)
        print(f"section {z} is bent by {np.median(bends):.1f} px in the median")


def shares(output: Path) -> str:
    found = MaskedShares.read(Store(to_url(output))).in_all()
    return ", ".join(f"{cause} {share:.3%}" for cause, share in found.items())


def clean() -> None:
    """What is masked of sound tissue. The left rim of `tem` is left out, as it is true resin."""
    folder = data_folder()

    def pictures(pattern: str) -> np.ndarray:
        return np.stack([Image.open(own).convert("L") for own in sorted(folder.glob(pattern))])

    tiles = pictures("clean/tem/*.jpg")
    tem = np.stack([np.block([[a, b], [c, d]]) for a, b, c, d in (tiles[:4], tiles[4:])])
    sbem = pictures("clean/sbem/*.png")
    stacks = {
        "tem": (tem, (40, 4, 4)),
        "sbem": (sbem, (50, 10, 10)),
        "sbem-lost": (sbem * ~np.isin(range(10), (3, 5))[:, None, None], (50, 10, 10)),
        "vnc": (pictures("vnc/raw/*"), (50, 4.6, 4.6)),
        "larva": (volume("larva/dev.h5", "raw"), (50, 4, 4)),
        "fib25": (volume("fib25/dev.h5", "raw"), (8, 8, 8)),
    }
    for name, (stack, voxel) in stacks.items():
        inputs = {"image": stored(f"clean-{name}-image", stack, voxel, "image")}
        output = run(f"clean-{name}", inputs=inputs, align={})
        tissue = read(output / "misalignment")[..., 48 if name == "tem" else 0 :]
        print(name, f"{(tissue > 0).mean():.3%}; with the rim,", shares(output), flush=True)


def memory() -> None:
    """Two sections, mirrored to two sizes that both have whole patches and chunks."""
    images = np.stack([own.pixels for own in damage("dev.h5", 0)[1:3]]).astype(np.uint8)
    for side in (1100, 3480):
        wide = np.pad(images, [(0, 0), (0, side - 512), (0, side - 512)], "symmetric")
        align = {"pixel": 12, "field": {"patch_size": [512, 512, 64]}}
        keys = {"output": str(WORK / f"wide-{side}"), "report": False, "align": align}
        keys["inputs"] = {"image": stored(f"wide-image-{side}", wide, RESOLUTION, "image")}
        for stage, (time, peak) in in_new_process(weigh, plan_from_keys(keys)).items():
            print(side, stage, f"{time:.1f} s, {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
