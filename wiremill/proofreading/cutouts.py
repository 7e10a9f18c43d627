"""Boxes of the image and the cells, to be corrected in a painting tool and then learnt from."""

import hashlib
import json
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from wiremill.errors import WiremillError, refuse_newer
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.questions import Questions
from wiremill.proofreading.workspace import Workspace
from wiremill.volumes.box import Box, Resolution, Triple, describe, flip
from wiremill.volumes.layer import Layer

CUTOUTS, RECORD = "cutouts", "cutout.json"
FORMAT_VERSION = 1
SUFFIXES = {"tiff": ".tif", "ome-zarr": ".ome.zarr"}
_MOST_VOXELS = 1 << 28
_WEIGHED = 5000  # of the most uncertain joins


def box_at(centre: np.ndarray, shape: Triple, volume: Box) -> Box:
    """A box of `shape` around the voxel `centre`, moved or made smaller to lie within `volume`."""
    sides = np.minimum(shape, volume.shape)
    if sides.prod(dtype=float) > _MOST_VOXELS:
        raise WiremillError(f"a cutout of {describe(sides)} voxels is too large to correct by hand")
    return Box.at(np.clip(centre - sides // 2, volume.start, volume.stop - sides), sides)


def least_sure(work: Workspace, shape: Triple, taken: list[Box]) -> Iterator[Box]:
    """Boxes of `shape` around the most uncertain places, that overlap no other and none `taken`.

    A place counts by the summed entropy of the open questions in its box.
    """
    from scipy.spatial import KDTree
    from scipy.special import entr

    questions, taken = Questions(work), list(taken)
    with work.current():
        numbers = questions.ranked()["number"]
    rows = questions.found.result()
    entropies = entr(rows["probability"][numbers]) + entr(1 - rows["probability"][numbers])
    best = np.argsort(-entropies, kind="stable")[:_WEIGHED]
    voxels = first_voxels(rows["voxels"][numbers[best], 0] + 1, work.layer.bounds)
    near = KDTree(voxels / shape).query_ball_point(voxels / shape, 0.5, p=np.inf)
    totals = np.array([entropies[best][nearby].sum() for nearby in near])
    for centre in voxels[np.argsort(-totals, kind="stable")]:
        box = box_at(centre, shape, work.layer.bounds)
        if not any((box & other).size for other in taken):
            taken.append(box)
            yield box


def write_cutout(work: Workspace, image: Layer, box: Box, form: str) -> Path:
    """Write the image and the cells in `box` into a new folder, and return that.

    The cells are numbered from 1, as few painting tools take 64 bits.
    """
    folder = work.folder / CUTOUTS / "_".join(map(str, box.xyz))
    if folder.exists():
        raise WiremillError(f"{folder} exists, and may hold corrections; it is left as it is")
    with work.current():
        labels, ids = work.supervoxels.read_labels(box)
        cells, numbers = np.unique(work.graph.cells_of(ids), return_inverse=True)
    labels = numbers.astype(np.uint16 if len(cells) < 1 << 15 else np.uint32)[labels]
    draft = folder.with_name(f".{folder.name}")
    write = _write_tiff if form == "tiff" else _write_zarr
    shutil.rmtree(draft, ignore_errors=True)
    draft.mkdir(parents=True)
    for name, voxels in {"image": image.read(box), "labels": labels}.items():
        write(draft / (name + SUFFIXES[form]), voxels, box, work.layer.resolution)
    record = {
        "format_version": FORMAT_VERSION,
        "bbox": box.xyz,
        "resolution": flip(work.layer.resolution),
        "labels": "labels" + SUFFIXES[form],
        "digest": _digest(labels),
        "cells": list(map(str, cells.tolist())),
    }
    (draft / RECORD).write_text(json.dumps(record, indent=2))
    return draft.rename(folder)


def _write_tiff(path: Path, voxels: np.ndarray, box: Box, resolution: Resolution) -> None:
    import tifffile

    sizes = {f"PhysicalSize{axis}": nm for axis, nm in zip("ZYX", resolution, strict=True)}
    metadata = {"axes": "ZYX", **sizes, **{f"{key}Unit": "nm" for key in sizes}}
    tifffile.imwrite(path, voxels, ome=True, photometric="minisblack", metadata=metadata)


def _write_zarr(path: Path, voxels: np.ndarray, box: Box, resolution: Resolution) -> None:
    """Write OME-Zarr 0.4, which most tools read, and which says where the box lies."""
    import zarr

    group = zarr.create_group(path, zarr_format=2)
    keys = {"name": "v2", "separator": "/"}
    group.create_array("0", data=voxels, chunks=(16, 256, 256), chunk_key_encoding=keys)  # type: ignore[arg-type]
    place = [
        {"type": "scale", "scale": list(resolution)},
        {"type": "translation", "translation": np.multiply(box.start, resolution).tolist()},
    ]
    axes = [{"name": name, "type": "space", "unit": "nanometer"} for name in "zyx"]
    datasets = [{"path": "0", "coordinateTransformations": place}]
    multiscale: Any = {"version": "0.4", "axes": axes, "datasets": datasets}
    group.attrs["multiscales"] = [multiscale]


@dataclass(frozen=True)
class Cutout:
    """A cutout's folder. `labels` names its file of cells, and `digest` is of those as written."""

    folder: Path
    box: Box
    resolution: Resolution
    labels: str
    digest: str

    @classmethod
    def open(cls, folder: Path) -> Self:
        try:
            record = json.loads((folder / RECORD).read_bytes())
            refuse_newer(folder, record["format_version"], FORMAT_VERSION)
            place = Box.from_xyz(record["bbox"]), flip(record["resolution"])
            return cls(folder, *place, record["labels"], record["digest"])
        except (ValueError, LookupError, TypeError) as error:
            raise WiremillError(f"{folder / RECORD} is damaged: {error!r}") from None

    @classmethod
    def all_in(cls, folder: Path) -> list[Self]:
        records = sorted((folder / CUTOUTS).glob(f"[!.]*/{RECORD}"))
        return [cls.open(record.parent) for record in records]

    def corrected(self) -> np.ndarray | None:
        """The (z, y, x) ids that a person has made of the cutout, or None if it is untouched.

        They are what is saved as `corrected`, in any format, or else the labels if those changed.
        """
        from wiremill.volumes.importers.detect import open_source

        saved = sorted(p for p in self.folder.iterdir() if p.name.lower().startswith("corrected"))
        if len(saved) > 1:
            raise WiremillError(f"{self.folder} has both {saved[0].name} and {saved[1].name}")
        path = saved[0] if saved else self.folder / self.labels
        source = open_source(str(path), "labels")
        if source.shape != self.box.shape:
            found = " x ".join(map(str, source.shape[::-1]))
            raise WiremillError(f"{path} has {found} voxels, not {describe(self.box.shape)}")
        ids = source.read(tuple(slice(0, side) for side in source.shape))
        if ids.min() < 0 or not (ids % 1 == 0).all():
            raise WiremillError(f"{path} must hold ids: whole numbers, and none below 0")
        return ids.astype(np.uint64) if saved or _digest(ids) != self.digest else None


def _digest(labels: np.ndarray) -> str:
    return hashlib.sha256(labels.astype("<u8").tobytes()).hexdigest()[:16]
