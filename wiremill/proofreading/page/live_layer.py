"""The cells as they are now, as a Precomputed layer that is made up on request."""

import hashlib
import re
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from wiremill.proofreading.cell_shapes import CellShapes
from wiremill.proofreading.divisions import Division, divided_sample, labelled
from wiremill.proofreading.workspace import Workspace
from wiremill.review.viewer.routes import BYTES, Reply, absent, json_reply
from wiremill.volumes import chunks
from wiremill.volumes.box import triple
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import lookup

_KEPT = 64  # colourings


@dataclass(frozen=True, eq=False)
class Colouring:
    """Shows the sorted supervoxels `ids` as the segments `labels`, and all others as their cells.

    So a cell can be shown in parts: the sides of a cut, or its branches.
    """

    divisions: tuple[Division, ...]
    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    labels: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))


class LiveLayer:
    """Serves the chunks and meshes of the edited cells.

    A layer's name is a version of the graph, or the name of a colouring. Neuroglancer keeps
    what it has read, so each state needs a name of its own.
    """

    def __init__(self, work: Workspace) -> None:
        self.work, self.shapes = work, CellShapes(work.layer)
        self._scales = {scale.key: scale for scale in Layer.open_scales(work.layer.store.url)}
        self._colourings = OrderedDict[str, Colouring]()
        self._members = lru_cache(32)(self._find_members)

    def add(self, colouring: Colouring) -> str:
        parts = "".join(division.voxels for division in colouring.divisions).encode()
        shown = colouring.ids.tobytes() + colouring.labels.tobytes() + parts
        with self.work.lock:
            name = f"{self.work.history.version}-{hashlib.sha256(shown).hexdigest()[:16]}"
            self._colourings.pop(name, None)
            self._colourings[name] = colouring
            if len(self._colourings) > _KEPT:
                self._colourings.popitem(last=False)
        return name

    def get(self, name: str, path: str) -> Reply:
        if (colouring := self._colouring(name)) is None:
            return absent()
        if path == "info":
            scales = [replace(scale, sharding=None).scale() for scale in self._scales.values()]
            return json_reply(self.work.layer.info() | {"scales": scales, "mesh": "mesh"})
        if path == "mesh/info":
            return json_reply({"@type": "neuroglancer_legacy_mesh"})
        if mesh := re.fullmatch(r"mesh/(\d{1,18})(?::0|\.(\d{1,12}))", path):
            return self._mesh(colouring, self._members(name, int(mesh[1])), *mesh.groups())
        return self._chunk(colouring, path)

    def _mesh(self, colouring: Colouring, members: np.ndarray, label: str, block: str) -> Reply:
        """A fragment; or without a `block`, the list of them. An outdated label has none."""
        divisions = colouring.divisions
        if block:
            data = self.shapes.mesh(int(block), members, divisions) if len(members) else bytes(4)
            return Reply(200, data, BYTES)
        blocks = self.shapes.blocks(members, divisions) if len(members) else []
        return json_reply({"fragments": [f"{label}.{number}" for number in blocks]})

    def _colouring(self, name: str) -> Colouring | None:
        with self.work.lock:
            if name.isdecimal():
                return Colouring(self.work.graph.divisions)
            if name in self._colourings:
                self._colourings.move_to_end(name)
            return self._colourings.get(name)

    def _find_members(self, name: str, label: int) -> np.ndarray:
        colouring, graph = self._colouring(name) or Colouring(()), self.work.graph
        if label in colouring.ids:
            return colouring.ids[colouring.labels == label]
        with self.work.lock:
            is_cell = label and label in graph and graph.cell_of(label) == label
            return np.sort(graph.ids[graph.members(label)]) if is_cell else colouring.ids[:0]

    def _chunk(self, colouring: Colouring, path: str) -> Reply:
        scale = self._scales.get(path.partition("/")[0])
        box = scale and scale.chunk_at((scale.store / path).url)
        if not (scale and box and box in scale.bounds and 0 < box.size <= scale.grid.box(0).size):
            return absent()
        step = triple(np.rint(np.divide(scale.resolution, self.work.layer.resolution)))
        divisions = replace(self.work.supervoxels, divisions=colouring.divisions).within(box, step)
        labels, ids = labelled(divided_sample(scale.read(box), box, step, divisions))
        with self.work.lock:
            cells = self.work.graph.cells_of(ids)
        coloured = lookup(colouring.ids, colouring.labels, ids)
        shown = np.where(np.isin(ids, colouring.ids), coloured, cells)
        return Reply(200, chunks.encode(shown[labels][None], scale.encoding, scale.block), BYTES)
