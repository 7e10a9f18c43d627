"""The table of cells and their typed skeletons, as a stage."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import ClassVar, Protocol

import numpy as np

from wiremill.analysis.cells import class_counts
from wiremill.analysis.cells.ends import NO_ENDS, READ, ends_of
from wiremill.analysis.cells.layering import GivenLayers, fit_layers, fit_warnings, read_layers
from wiremill.analysis.cells.marks import Marks
from wiremill.engine.shuffle import SHUFFLE_SLOTS, Shuffle
from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.errors import WiremillError
from wiremill.segmentation.annotations import read_classes
from wiremill.shapes.stored import StoredShapes
from wiremill.synapses.cell_table import CELLS, NODES, SYNAPSE_NODES, write_cells
from wiremill.synapses.table import ROW_BYTES, expected_synapses
from wiremill.volumes.box import Box, Triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards, read_shard
from wiremill.volumes.tables import read_parquet, write_parquet

_UM3_A_PART = 25_000
_SEEN_BYTES = 8000  # that chunks send for a µm³ of neuropil
_NODES = 250  # of skeletons, in a µm³ of neuropil
_ONE_BIN = np.full(3, 1 << 30)


class Somata(Protocol):
    """Where the cell bodies are, by a user's list or by any other means."""

    @property
    def digest(self) -> object:
        """What stands for them in a fingerprint."""

    def within(self, box: Box) -> np.ndarray:
        """One voxel of each that lies in `box`, as rows of z, y, x."""


@dataclass(frozen=True, kw_only=True)
class Cells(Stage):
    """Measure and classify each cell and its branches.

    A task of `pieces` sends what its chunk holds of each cell to the task that describes that cell.
    The first ones also send a part of the synapses each, and the last one fits the cortical layers.
    The parts follow from the volume alone: the files are the same for any chunk size.
    """

    name = "cells"
    outputs = (CELLS, NODES, SYNAPSE_NODES)
    slots: ClassVar = {"pieces": "cpu", **SHUFFLE_SLOTS, "describe": "cpu"}

    segmentation: Feed
    semantic: Feed | None
    synapses: Table | None
    skeletons: Table | None
    somata: Somata | None
    given_layers: GivenLayers | None
    marks: Marks | None
    chunk: Triple
    min_compartment: float
    max_spine: float

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.segmentation.box, self.chunk)

    @property
    def parts(self) -> int:
        return count_shards(self._um3(self.grid.bounds), _UM3_A_PART)

    @cached_property
    def shuffle(self) -> Shuffle:
        seen = _SEEN_BYTES * self._um3(self.grid.box(0))
        return Shuffle(self.scratch, "pieces", len(self.grid), self.parts, "id", seen)

    @cached_property
    def ends(self) -> Shuffle:
        """Takes both ends of each synapse to their cells."""
        senders = self.synapses.parts if self.synapses else 0
        return Shuffle(self.scratch, "pieces", senders, self.parts, "cell_id")

    @property
    def fits_layers(self) -> bool:
        return bool(self.somata and not self.given_layers)

    def owned(self) -> tuple[str, ...]:
        wanted = True, self.skeletons, self.skeletons and self.synapses
        return tuple(compress(self.outputs, wanted))

    def storage(self) -> float:
        return (500 + 12 * _NODES * bool(self.skeletons)) * self._um3(self.grid.bounds)

    def waves(self) -> list[Wave]:
        voxels, senders = self.grid.box(0).size, self.ends.senders
        tasks = max(len(self.grid), senders) + self.fits_layers
        synapses = expected_synapses(self.segmentation) / senders if senders else 0
        surveying = 40 * voxels + 3 * ROW_BYTES * synapses
        nodes = _NODES * self._um3(self.grid.bounds) / self.parts
        describing = 4e8 + 2 * self.shuffle.receiver_bytes + 100 * nodes
        shards = math.ceil(self.skeletons.parts / self.parts) if self.skeletons else 0
        requests = {"writes": 3, "reads": 2 * senders + shards}
        return [
            Wave("pieces", tasks, self.pieces, surveying, 1e-7 * voxels),
            *self.shuffle.waves("describe", self.describe, describing, 2e-5 * nodes, **requests),
        ]

    def pieces(self, index: int) -> None:
        if index < len(self.grid):
            self.shuffle.send_pieces(index, self._survey(self.grid.box(index)))
        if self.synapses and index < self.synapses.parts:
            rows = read_parquet(self.synapses.store, f"{index}.parquet", READ)
            self.ends.send(index, ends_of(rows))
        if self.somata and index == max(len(self.grid), self.ends.senders):
            voxels = self.somata.within(self.grid.bounds)
            fit_layers((voxels * self.segmentation.layer.resolution)[:, ::-1], self.kept)

    def describe(self, index: int) -> None:
        from wiremill.analysis.cells.describing import Describer

        ends = self.ends.receive(index) if self.synapses else NO_ENDS
        # A partner may lie just beyond the run's box, where no chunk sees it.
        seen = defaultdict(bytearray, {cell: bytearray() for cell in ends["cell_id"].tolist()})
        for cell, piece in self.shuffle.receive_pieces(index):
            seen[cell] += piece
        layers = self.given_layers.layers if self.given_layers else None
        if self.fits_layers and not (fitted := read_layers(self.kept)).warnings:
            layers = fitted
        describer = Describer(
            resolution=self.segmentation.layer.resolution,
            has_somata=bool(self.somata),
            has_synapses=bool(self.synapses),
            layers=layers,
            marks=self.marks,
            min_compartment=self.min_compartment,
            max_spine=self.max_spine,
        )
        cells, *others = describer.tables(seen, self._skeletons(index, set(seen)), ends)
        write_cells(self.output / CELLS, f"{index}.parquet", cells)
        for name, rows in zip(self.owned()[1:], others, strict=False):
            write_parquet(self.output / name, f"{index}.parquet", rows)

    def notes(self) -> list[str]:
        return fit_warnings(read_layers(self.kept)) if self.fits_layers else []

    def _um3(self, box: Box) -> float:
        return box.size * math.prod(self.segmentation.layer.resolution) / 1e9

    def _survey(self, box: Box) -> dict[int, bytes]:
        """The records of `class_counts` for each cell in `box`."""
        layer = self.segmentation.layer
        labels, ids = layer.read_labels(box)
        if ids[0] < 0:
            raise WiremillError(f"{layer.store} has the negative id {ids[0]} in {box}")
        classes, sides = np.zeros((1, 1, 1), np.uint8), _ONE_BIN
        if self.semantic:
            classes = read_classes(self.semantic.layer, box, layer.resolution)
            sides = class_counts.bin_sides(layer.resolution)
        seen = [class_counts.count_classes(labels, classes, box, sides)]
        if self.somata:
            somata = self.somata.within(box)
            seen.append(class_counts.find_points(labels, box, somata, class_counts.SOMA_POINT))
        if self.marks:
            seen.append(class_counts.find_points(labels, box, self.marks.voxels, class_counts.MARK))
        return {int(ids[label]): records for label, records in class_counts.by_label(seen)}

    def _skeletons(self, part: int, cells: set[int]) -> dict[int, bytes]:
        """The stored skeletons of a part's `cells`. Shards go by the same hash as parts."""
        if not self.skeletons:
            return {}
        store, shards = self.skeletons.store, self.skeletons.parts
        files = (read_shard(store, n, shards) for n in range(part % shards, shards, self.parts))
        checked = StoredShapes(store).checked_skeleton
        return {n: checked(n, file[n][1]) for file in files for n in file.keys() & cells}
