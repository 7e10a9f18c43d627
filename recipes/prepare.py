"""Make the layers that the starter models are trained on.

    python recipes/prepare.py KASTHURI_FOLDER

They go to `recipes/data`, where the specs beside this file look for them.
"""

import csv
import sys
from pathlib import Path

import h5py
import numpy as np
from scipy import ndimage

from wiremill.simulation.sample import store_tissue
from wiremill.simulation.tissue import RESOLUTION, SYNAPSE, Tissue, simulate
from wiremill.volumes.box import Box
from wiremill.volumes.importer import import_volume
from wiremill.volumes.sources import from_array
from wiremill.volumes.store import Store, to_url

SEEDS = (101, 102, 103)  # the demo and the tests use others
CLEFT_RADIUS = 170  # nm around a listed point
TRUSTED_RADIUS = 650  # nm; farther from a listed point, a membrane may be an unlisted synapse


def paint_clefts(image: np.ndarray, labels: np.ndarray, table: Path) -> tuple[Tissue, np.ndarray]:
    """Clefts where listed partners meet near their point, and a mask of what that decides."""
    bounds = Box.at((0, 0, 0), labels.shape)
    clefts = np.zeros(labels.shape, np.uint32)
    trusted, unsure = np.zeros((2, *labels.shape), bool)
    rows = []
    for row in csv.DictReader(table.read_text().splitlines()):
        z, y, x = centre = [int(row[axis]) for axis in "zyx"]
        index = (Box.around(centre, (45, 111, 111)) & bounds).within(bounds)
        offsets = zip(np.ogrid[index], centre, RESOLUTION, strict=True)
        reach = np.sqrt(sum(((axis - c) * nm) ** 2 for axis, c, nm in offsets))
        trusted[index] |= reach < TRUSTED_RADIUS
        partners = [int(row[key] or -1) for key in ("pre_id", "post_id")]
        if not all((labels[index] == partner).any() for partner in partners):
            unsure[index] |= reach < 2 * CLEFT_RADIUS
            continue
        gap = sum(ndimage.distance_transform_edt(labels[index] != p, RESOLUTION) for p in partners)
        cleft = (gap <= 50) & (reach < CLEFT_RADIUS)
        unsure[index] |= (gap <= 75) & (reach < 2.5 * CLEFT_RADIUS)
        if cleft.sum() >= 40:
            rows.append((len(rows) + 1, x, y, z, *partners))
            clefts[index][cleft] = len(rows)
    box = (1, 7, 7)
    interior = ndimage.maximum_filter(labels, box) == ndimage.minimum_filter(labels, box)
    interior[1:] &= labels[1:] == labels[:-1]
    interior[:-1] &= labels[1:] == labels[:-1]
    mask = ((trusted | interior) & ~unsure) | (clefts > 0)
    return Tissue(image, labels, clefts, np.array(rows, SYNAPSE)), mask.astype(np.uint8)


def main(kasthuri: Path) -> None:
    data = Store(to_url(Path(__file__).parent / "data"))
    with h5py.File(kasthuri / "train.h5") as file:
        for key, name, kind in (("raw", "image", "image"), ("labels", "labels", "labels")):
            source = from_array(file[key])
            import_volume(source, data / "train" / name, resolution=RESOLUTION, kind=kind)
    for seed in SEEDS:
        store_tissue(simulate((48, 320, 320), seed), data / f"simulated{seed}")
    with h5py.File(kasthuri / "dev.h5") as file:
        tissue, mask = paint_clefts(
            file["raw"][:], file["labels"][:], kasthuri / "dev_synapses.csv"
        )
    store_tissue(tissue, data / "dev")
    import_volume(from_array(mask), data / "dev" / "mask", resolution=RESOLUTION, kind="image")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
