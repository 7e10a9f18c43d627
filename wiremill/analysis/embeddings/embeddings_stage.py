"""The embeddings of all cells, as a stage."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wiremill.analysis.embeddings.blocks import READ, Segmented
from wiremill.analysis.embeddings.model import EncoderModel
from wiremill.analysis.embeddings.table import EMBEDDINGS, NODE_EMBEDDINGS, by_cell
from wiremill.engine.shuffle import SHUFFLE_SLOTS, Shuffle
from wiremill.engine.stage import Stage, Wave
from wiremill.nets.inference.stage import TORCH_BYTES
from wiremill.nets.models import Precision
from wiremill.volumes.box import Box, Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards
from wiremill.volumes.rows import take
from wiremill.volumes.tables import write_parquet

_CABLE = 25_000  # nm in a µm³ of neuropil
_NODES_A_PART = 1e6
_NODE_BYTES = 36  # without its embedding
_BATCH_VOXELS = 2_500_000


@dataclass(frozen=True, kw_only=True)
class Embeddings(Stage):
    """Describe each cell's shape and texture by an embedding.

    A task of `pieces` embeds the nodes of a chunk, `spacing` nm apart along the skeletons. A task
    of `average` takes the means of the cells of one hash.
    """

    name = "embeddings"
    outputs = (EMBEDDINGS, NODE_EMBEDDINGS)
    slots: ClassVar = {"pieces": "gpu", **SHUFFLE_SLOTS, "average": "cpu"}

    segmented: Segmented
    model: EncoderModel
    spacing: float
    chunk: Triple
    precision: Precision

    @cached_property
    def grid(self) -> Grid:
        return Grid.even(self.segmented.scaling.target, self.chunk, (1, 1, 1))

    @cached_property
    def shuffle(self) -> Shuffle:
        parts = count_shards(self._nodes(self.grid.bounds), _NODES_A_PART)
        sent = self._bytes(self.grid.box(0))
        return Shuffle(self.scratch, "pieces", len(self.grid), parts, "cell_id", sent)

    def storage(self) -> float:
        return self._bytes(self.grid.bounds)

    def waves(self) -> list[Wave]:
        encoder, chunk = self.segmented.encoder, self.grid.box(0)
        held = math.prod(side + encoder.view for side in chunk.shape)
        memory = TORCH_BYTES + 100 * held + 12 * math.prod(READ)
        read = held * math.prod(self.segmented.scaling.step)
        view = 2e-9 * encoder.view**3 * encoder.widths[0] * encoder.blocks**2
        seconds = 3e-8 * read + 2e-6 * held + view * self._nodes(chunk)
        averaging = 3e8 + 5 * self.shuffle.receiver_bytes
        return [
            Wave("pieces", len(self.grid), self.pieces, memory, seconds),
            *self.shuffle.waves("average", self.average, averaging, seconds=0, writes=2),
        ]

    def pieces(self, index: int) -> None:
        from wiremill.analysis.embeddings.net import load_encoder

        encoder = self.segmented.encoder
        block = self.segmented.block(self.grid.box(index), self.spacing)
        labels, centres = block.nodes["label"], block.nodes["voxel"]
        embeddings = np.zeros((len(labels), encoder.dimensions), np.float32)
        size = max(_BATCH_VOXELS // encoder.view**3, 1)
        for first in range(0, len(labels), size):
            batch = slice(first, first + size)
            places = zip(labels[batch], centres[batch], strict=True)
            views = np.stack([block.view(label, centre, encoder.view) for label, centre in places])
            embeddings[batch] = load_encoder(self.model, self.precision)(views)
        voxels = self.segmented.scaling.picks(centres + block.box.start, block.box)
        z, y, x = voxels.astype(np.int64).T
        nodes = {"cell_id": block.ids[labels], "x": x, "y": y, "z": z}
        nodes |= {"radius_nm": block.nodes["radius"].astype(np.float32), "embedding": embeddings}
        self.shuffle.send(index, nodes)

    def average(self, index: int) -> None:
        nodes = self.shuffle.receive(index)
        nodes = take(nodes, np.argsort(nodes["cell_id"], kind="stable"))
        write_parquet(self.output / NODE_EMBEDDINGS, f"{index}.parquet", nodes)
        write_parquet(self.output / EMBEDDINGS, f"{index}.parquet", by_cell(nodes))

    def _bytes(self, box: Box) -> float:
        """An estimate of the size of the rows of a box's nodes."""
        return (_NODE_BYTES + 4 * self.segmented.encoder.dimensions) * self._nodes(box)

    def _nodes(self, box: Box) -> float:
        return box.size * math.prod(self.segmented.voxel) / 1e9 * _CABLE / self.spacing
