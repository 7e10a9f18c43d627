"""The embeddings of all cells, as a stage."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import ClassVar

import numpy as np

from wiremill.analysis.embeddings.blocks import READ, Segmented
from wiremill.analysis.embeddings.model import EncoderModel
from wiremill.analysis.embeddings.table import EMBEDDINGS, NODE_EMBEDDINGS, by_cell
from wiremill.engine.stage import Stage, Wave
from wiremill.nets.inference.stage import TORCH_BYTES
from wiremill.nets.models import Precision
from wiremill.shapes.freight import Freight
from wiremill.volumes.box import Box, Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards
from wiremill.volumes.rows import group_starts
from wiremill.volumes.tables import write_parquet

_CABLE = 25_000  # nm in a µm³ of neuropil.
_NODES_A_PART = 1e6
_BATCH_VOXELS = 2_500_000


@dataclass(frozen=True, kw_only=True)
class Embeddings(Stage):
    """Each chunk embeds its own nodes, and then a task averages the cells of one hash."""

    name = "embeddings"
    outputs = (EMBEDDINGS, NODE_EMBEDDINGS)
    slots: ClassVar = {"pieces": "gpu", "bundle": "cpu", "deal": "cpu", "average": "cpu"}

    segmented: Segmented
    model: EncoderModel
    spacing: float
    chunk: Triple
    precision: Precision

    @cached_property
    def grid(self) -> Grid:
        return Grid.even(self.segmented.scaling.target, self.chunk, (1, 1, 1))

    @property
    def record(self) -> np.dtype:
        """A node, as it travels."""
        numbers = ("embedding", "<f4", self.segmented.encoder.dimensions)
        return np.dtype([("cell_id", "<u8"), ("voxel", "<i8", 3), ("radius_nm", "<f4"), numbers])

    @cached_property
    def freight(self) -> Freight:
        parts = count_shards(self._nodes(self.grid.bounds), _NODES_A_PART)
        sent = self.record.itemsize * self._nodes(self.grid.box(0))
        return Freight(self.scratch, len(self.grid), parts, sent)

    def storage(self) -> float:
        return self.record.itemsize * self._nodes(self.grid.bounds)

    def waves(self) -> list[Wave]:
        encoder, freight, chunk = self.segmented.encoder, self.freight, self.grid.box(0)
        held = math.prod(side + encoder.view for side in chunk.shape)
        memory = TORCH_BYTES + 100 * held + 12 * math.prod(READ)
        read = held * math.prod(self.segmented.scaling.step)
        view = 2e-9 * encoder.view**3 * encoder.widths[0] * encoder.blocks**2
        seconds = 3e-8 * read + 2e-6 * held + view * self._nodes(chunk)
        averaging = 3e8 + 5 * freight.shard_bytes, freight.shard_seconds
        return [
            Wave("pieces", len(self.grid), self.pieces, memory, seconds),
            *freight.waves(),
            Wave("average", freight.shards, self.average, *averaging, None, 2, freight.shard_reads),
        ]

    def pieces(self, index: int) -> None:
        from wiremill.analysis.embeddings.net import load_encoder

        block, side = (
            self.segmented.block(self.grid.box(index), self.spacing),
            self.segmented.encoder.view,
        )
        labels, centres = block.nodes["label"], block.nodes["voxel"]
        nodes = np.zeros(len(labels), self.record)
        nodes["cell_id"], nodes["radius_nm"] = block.ids[labels], block.nodes["radius"]
        nodes["voxel"] = self.segmented.scaling.picks(centres + block.box.start, block.box)
        size = max(_BATCH_VOXELS // side**3, 1)
        for first in range(0, len(nodes), size):
            batch = slice(first, first + size)
            places = zip(labels[batch], centres[batch], strict=True)
            views = np.stack([block.view(label, centre, side) for label, centre in places])
            nodes["embedding"][batch] = load_encoder(self.model, self.precision)(views)
        cells = np.split(nodes, group_starts(labels))[1:]
        self.freight.send(index, [(int(own["cell_id"][0]), own.tobytes()) for own in cells])

    def average(self, index: int) -> None:
        pieces = sorted(chain.from_iterable(self.freight.receive(index)), key=lambda own: own[0])
        nodes = np.frombuffer(b"".join(piece for _, piece in pieces), self.record)
        z, y, x = nodes["voxel"].T
        rows = {"cell_id": nodes["cell_id"], "x": x, "y": y, "z": z}
        rows |= {name: nodes[name] for name in ("radius_nm", "embedding")}
        write_parquet(self.output / NODE_EMBEDDINGS, f"{index}.parquet", rows)
        write_parquet(self.output / EMBEDDINGS, f"{index}.parquet", by_cell(rows))

    def _nodes(self, box: Box) -> float:
        return box.size * math.prod(self.segmented.voxel) / 1e9 * _CABLE / self.spacing
