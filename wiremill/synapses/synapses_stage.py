"""From clefts and segments to the synapse table and the connectome."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.nets.contrast import normalise
from wiremill.nets.inference import TORCH_BYTES
from wiremill.nets.models import Model, Precision
from wiremill.synapses.clefts_stage import TABLE
from wiremill.volumes.box import Box, Triple, flip
from wiremill.volumes.cache import CachedLayer
from wiremill.volumes.grid import Grid
from wiremill.volumes.resample import read_mirrored
from wiremill.volumes.rows import concatenate, take
from wiremill.volumes.tables import read_parquet, write_parquet

_COLUMNS = {"id": "u8", "x": "i8", "y": "i8", "z": "i8", "size": "i8"}
_COLUMNS |= {"pre_id": "u8", "post_id": "u8", "pre_score": "f4", "post_score": "f4"}
_CACHE = 128 << 20  # bytes for each layer
_PER_NM3 = 1e-9  # about one synapse in a cubic micrometre


@dataclass(frozen=True)
class Synapses(Stage):
    """Each cleft is judged in a window around its centroid, so chunks never change the result."""

    name = "synapses"
    outputs = ("synapses.parquet", "connectome.graphml")
    slots: ClassVar = {"partners": "gpu", "connectome": "highmem"}

    image: Feed
    segmentation: Feed
    clefts: Feed
    model: Model
    chunk: Triple
    precision: Precision

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.clefts.box, self.chunk)

    @property
    def expected(self) -> float:
        return float(self.grid.bounds.size * np.prod(self.image.layer.resolution) * _PER_NM3)

    def storage(self) -> float:
        return 200 * self.expected

    def waves(self) -> list[Wave]:
        count, memory = len(self.grid), TORCH_BYTES + 3 * _CACHE
        return [
            Wave("partners", count, self.assign, memory, 0.03 * self.expected / count, self.grid),
            Wave("connectome", 1, self.connect, 1e8 + 2500 * self.expected, 4e-5 * self.expected),
        ]

    def assign(self, index: int) -> None:
        clefts = read_parquet(self.output / TABLE, f"{index}.parquet")
        layers = [CachedLayer(feed.layer, _CACHE) for feed in (self.clefts, self.segmentation)]
        centroids = np.transpose([clefts[axis] for axis in "zyx"])
        rows = [
            self._judge(cleft, size, centroid, *layers)
            for cleft, size, centroid in zip(clefts["id"], clefts["size"], centroids, strict=True)
        ]
        table = np.array([row for row in rows if row], list(_COLUMNS.items()))
        self.scratch.put_arrays(f"partners/{index}", {name: table[name] for name in _COLUMNS})

    def connect(self, index: int) -> None:
        from wiremill.synapses.connectome import to_graphml

        parts = (self.scratch.get_arrays(f"partners/{part}") for part in range(len(self.grid)))
        synapses = concatenate(parts)
        synapses = take(synapses, np.argsort(synapses["id"]))
        write_parquet(self.output, "synapses.parquet", synapses)
        self.output.put("connectome.graphml", to_graphml(synapses))

    def _judge(
        self,
        cleft: int,
        size: int,
        centroid: np.ndarray,
        clefts: CachedLayer,
        segments: CachedLayer,
    ) -> tuple[float, ...] | None:
        from wiremill.nets.predictor import load_predictor
        from wiremill.synapses.partners import choose_partners, nearest_voxel

        volume, resolution = self.grid.bounds, self.image.layer.resolution
        window = Box.around(np.rint(centroid).astype(int), flip(self.model.card.patch))
        if not (clefts.read(window, volume) == cleft).any():  # a ring, wider than the window
            first = np.add(np.unravel_index(int(cleft) - 1, volume.shape), volume.start)
            window = Box.around(first, window.shape)
        mask = clefts.read(window, volume) == cleft
        image = normalise(read_mirrored(self.image.layer, window, volume))
        prediction = load_predictor(self.model, self.precision)(np.stack([image, mask], dtype="f4"))
        partners = choose_partners(mask, segments.read(window, volume), prediction, resolution)
        point = nearest_voxel(mask, centroid - window.start, resolution) + window.start
        return partners and (cleft, *flip(point), size, *partners)
