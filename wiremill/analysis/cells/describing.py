"""From all that is known of one cell to its rows in the three tables."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from wiremill.analysis.cells.class_counts import MARK, SIGHTING, SOMA_POINT, bin_sides, classes_at
from wiremill.analysis.cells.compartments import consistent
from wiremill.analysis.cells.ends import count_ends
from wiremill.analysis.cells.marks import Marks
from wiremill.analysis.cells.morphology import Morphology, Skeleton
from wiremill.analysis.cells.thinning import thinned
from wiremill.analysis.cortical_layers.model import Layers
from wiremill.segmentation.annotations import CLASSES
from wiremill.shapes.skeletons_stage import decode_skeleton
from wiremill.synapses.cell_table import NODE_COLUMNS
from wiremill.volumes.box import Resolution, flip
from wiremill.volumes.rows import Rows, concatenate, take


@dataclass(frozen=True, kw_only=True)
class Describer:
    """Makes each cell's rows, and leaves out the columns that the run cannot know."""

    resolution: Resolution
    has_somata: bool
    has_synapses: bool
    layers: Layers | None
    marks: Marks | None
    min_compartment: float
    max_spine: float

    def tables(
        self, seen: dict[int, bytearray], skeletons: dict[int, bytes], ends: Rows
    ) -> tuple[list[dict[str, Any]], Rows, Rows]:
        """Rows of cells, nodes and synapses on nodes, by id. `seen` and `skeletons` are used up."""
        ends = take(ends, np.lexsort([ends["presynaptic"], ends["synapse_id"], ends["cell_id"]]))
        ids = np.array(sorted(seen), np.uint64)
        spans = (np.searchsorted(ends["cell_id"], ids, side) for side in ("left", "right"))
        cells, nodes = [], [{name: np.zeros(0, kind) for name, kind in NODE_COLUMNS.items()}]
        attached = np.zeros(len(ends["cell_id"]), np.int32)
        for cell, start, stop in zip(ids.tolist(), *spans, strict=True):
            cell_ends = take(ends, np.arange(start, stop))
            records = np.frombuffer(seen.pop(cell), SIGHTING)
            counts = records[records["kind"] < len(CLASSES)]
            somata = np.unique(records["place"][records["kind"] == SOMA_POINT], axis=0)
            row = {"id": cell, "size": int(counts["value"].sum())} | self._of_somata(somata)
            row |= count_ends(cell_ends) if self.has_synapses else {}
            if self.marks:
                row["status"] = self.marks.status(records["value"][records["kind"] == MARK])
            if cell in skeletons:
                shape, classified = self._shape(skeletons.pop(cell), counts, somata)
                row |= shape.measures(classified)
                attached[start:stop] = shape.nearest(self._in_nm(cell_ends["voxel"]))
                nodes.append({"cell_id": np.full(len(shape.nodes), cell, np.uint64)} | shape.rows())
            cells.append(row)
        synapses = {name: ends[name] for name in ("cell_id", "synapse_id", "partner_id")}
        synapses |= {"presynaptic": ends["presynaptic"], "node_id": attached}
        places = self._in_nm(ends["voxel"]).astype(np.float32).T[::-1]
        synapses |= zip(("x_nm", "y_nm", "z_nm"), places, strict=True)
        return cells, concatenate(nodes), take(synapses, attached > 0)

    def _in_nm(self, voxels: np.ndarray) -> np.ndarray:
        return (voxels + 0.5) * self.resolution

    def _of_somata(self, somata: np.ndarray) -> dict[str, Any]:
        """The columns for a cell's z, y, x `somata`. Several are a merge error, and none is its."""
        row: dict[str, Any] = {"somata": len(somata)} if self.has_somata else {}
        if len(somata) == 1:
            row |= zip(("soma_x", "soma_y", "soma_z"), flip(somata[0].tolist()), strict=True)
            if self.layers:
                row["layer"] = str(self.layers.layer_of((somata * self.resolution)[:, ::-1])[0])
        return row

    def _shape(
        self, stored: bytes, counts: np.ndarray, somata: np.ndarray
    ) -> tuple[Morphology, bool]:
        """A stored skeleton's morphology, and whether the semantic layer classed any node."""
        skeleton = Skeleton(*decode_skeleton(stored))
        voxels = (skeleton.nodes // self.resolution).astype(np.int64)
        classes = classes_at(voxels, counts, bin_sides(self.resolution))
        # Before thinning, so that a thick shaft's many paths all have their say against its spines.
        classes = consistent(classes, skeleton.nodes, skeleton.edges, self.min_compartment)
        skeleton, kept = thinned(skeleton)
        shape = Morphology.of(skeleton, classes[kept], self._in_nm(somata), self.max_spine)
        return shape, bool(np.count_nonzero(shape.classes) > len(somata))
