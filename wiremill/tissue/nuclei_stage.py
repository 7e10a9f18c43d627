"""Number the nuclei, and list a soma for each."""

import hashlib
import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from wiremill.components.components_stage import Components
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.gather import Gather
from wiremill.engine.stage import WORK, Table, Wave
from wiremill.errors import WiremillError
from wiremill.nets.tasks import check_tissue, tissue_number
from wiremill.tissue.nuclei import ends_of, facing_pieces, inner_point, largest_of_nucleus
from wiremill.volumes.box import Box, Resolution, triple
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.rows import Rows, take
from wiremill.volumes.store import Store
from wiremill.volumes.tables import points, read_parquet

NUCLEI, SOMATA = "nuclei", "somata.csv"
DOUBTS = {
    "large": "larger than tissue.max_nucleus, and may be several",
    "waisted": "narrow or bent in the middle, and may be two",
    "long": "too long for a look at the shape, and may be several",
    "pieces": "in pieces that share one point, and may be several",
    "face": "cut by a face of the volume, beyond which two may be one",
}
_SUMMARY = f"{WORK}/{NUCLEI}/kept/summary.json"
_WINDOW = 320  # voxels: 20 µm at the usual size. The shape of a longer object is not judged.
_WINDOW_BYTES = 16  # for each of its voxels


@dataclass(frozen=True, kw_only=True)
class Nuclei(Components):
    """Find the nuclei, and list a soma for each.

    Volumes are in nm³. The somata are voxels of `box`, the run's, which are `voxel` nm.
    """

    name = NUCLEI
    outputs = (NUCLEI, "nuclei.parquet", SOMATA)
    slots: ClassVar = dict.fromkeys(("pieces", "join", "gather", "list"), "cpu")

    threshold: float = 0
    max_volume: float
    box: Box
    voxel: Resolution

    @property
    def measured(self) -> Gather:
        return Gather(self.scratch, "gather", len(self.grid), self._measured_in)

    def waves(self) -> list[Wave]:
        rows = 1e-4 * self.source.box.size * math.prod(self.source.layer.resolution) / 1e9
        listing = Wave("list", 1, self.list_somata, 3e8 + 2000 * rows, 2, reads=self.measured.files)
        pieces, join = super().waves()
        window = _WINDOW_BYTES * np.minimum(self.source.box.shape, _WINDOW).prod()
        join = replace(join, memory=join.memory + float(window))
        return [pieces, join, *self.measured.waves(1e4), listing]

    def values(self, box: Box) -> np.ndarray:
        layer = self.source.layer
        classes = check_tissue(layer.read(box), layer.store)
        return (classes == tissue_number("nucleus")).view(np.uint8)

    def join(self, index: int) -> None:
        super().join(index)
        rows = read_parquet(self.output / self.outputs[1], f"{index}.parquet")
        self.scratch.put_arrays(f"join/{index}", self._measure(rows) if len(rows["id"]) else {})

    def list_somata(self, index: int) -> None:
        pieces = self.measured.receive()
        rows = self._rows(take(pieces, np.argsort(pieces["id"]))) if pieces else []
        content = to_csv(("x", "y", "z", "nucleus", "volume_um3", "doubts"), rows)
        self.output.put(SOMATA, content)
        doubts = Counter(word for *_, words in rows for word in str(words).split())
        summary = {"somata": len(rows), "doubts": doubts, "digest": _digest(content)}
        self.output.put_json(_SUMMARY, summary)

    def notes(self) -> list[str]:
        return summarise_somata(self.output)[1]

    def _measured_in(self, index: int) -> Rows:
        return self.scratch.get_arrays(f"join/{index}")

    def _measure(self, rows: Rows) -> Rows:
        extents = list(map(Box, *(map(triple, points(rows, suffix=end)) for end in "01")))
        shapes = list(map(self._look_at, rows["id"].tolist(), extents))
        face = [extent.grown((1, 1, 1), (1, 1, 1)) not in self.source.box for extent in extents]
        found = {key: np.array([shape[key] for shape in shapes]) for key in shapes[0]}
        found["face"] = np.array(face)
        return found | {"id": rows["id"], "size": rows["size"], "centroid": points(rows)}

    def _look_at(self, nucleus: int, extent: Box) -> dict[str, np.ndarray | bool]:
        """A voxel within a nucleus, and what its shape tells. Its id names its first voxel."""
        import cc3d

        bounds = self.source.box
        first = np.add(np.unravel_index(nucleus - 1, bounds.shape), bounds.start)
        fits = max(extent.shape) <= _WINDOW
        corner = first - (0, _WINDOW // 2, _WINDOW // 2)
        window = extent if fits else extent & Box.at(corner, (_WINDOW,) * 3)
        pieces = cc3d.connected_components(self.values(window), connectivity=26)
        inside = pieces == pieces[tuple(first - window.start)]
        point, waisted = inner_point(inside, self.source.layer.resolution)
        ends, blunt = ends_of(inside)
        places = {"point": point + window.start, "ends": ends + window.start}
        return {**places, "blunt": blunt & fits, "waisted": waisted and fits, "long": not fits}

    def _rows(self, pieces: Rows) -> list[tuple[object, ...]]:
        coarse = self.source.layer.resolution
        volumes = pieces["size"] * math.prod(coarse)
        facing = facing_pieces(pieces["ends"] * coarse, pieces["blunt"])
        largest = largest_of_nucleus(pieces["centroid"] * coarse, volumes, self.max_volume, facing)
        totals = np.bincount(largest, volumes)
        doubts = {"large": totals > self.max_volume, "pieces": np.bincount(largest) > 1}
        for name in ("waisted", "long", "face"):
            doubts[name] = np.bincount(largest, pieces[name]) > 0
        voxels = np.floor((pieces["point"] + 0.5) * coarse / self.voxel).astype(np.int64)
        voxels = voxels.clip(self.box.start, np.subtract(self.box.stop, 1))
        return [
            (
                *voxels[n, ::-1].tolist(),
                int(pieces["id"][n]),
                round(float(totals[n]) / 1e9, 2),
                " ".join(name for name in DOUBTS if doubts[name][n]),
            )
            for n in np.unique(largest)
        ]


def summarise_somata(output: Store) -> tuple[int, list[str]]:
    """How many somata a finished stage listed, and what the user should know of them."""
    summary = output.get_json(_SUMMARY)
    count, doubts = summary["somata"], summary["doubts"]
    if not count:
        return 0, ["no nucleus was found; look at the layer tissue, and at tissue.min_nucleus"]
    return count, [
        f"{doubts[name]:,} of the {count:,} nuclei in {SOMATA} "
        f"{'is' if doubts[name] == 1 else 'are'} {meaning}"
        for name, meaning in DOUBTS.items()
        if name in doubts
    ]


def listed_somata(folder: RunFolder) -> Table | None:
    """The list of somata that a folder's last run made, or that results in it were made from."""
    record = folder.require()
    used = any(NUCLEI in entry["after"] for entry in record["stages"].values())
    if not (NUCLEI in record["plan"] or (used and folder.has(SOMATA))):
        return None
    check_unedited(folder.store)
    return folder.table(SOMATA, "tissue")


def check_unedited(output: Store) -> None:
    """Refuse an edited list of somata: no fingerprint would notice, and a rerun may delete it."""
    summary, content = output.get_json(_SUMMARY), output.get(SOMATA)
    if summary and content is not None and summary["digest"] != _digest(content):
        raise WiremillError(
            f"{output / SOMATA} has been edited; move it out of the run's folder, name it as "
            "inputs.somata, and run the spec again"
        )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
