"""The cells as they are now, as a Precomputed layer that is made up on request."""

import hashlib
import re
from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse, Response

from wiremill.proofreading.cell_shapes import CellShapes
from wiremill.proofreading.divisions import Division, divided_sample, labelled
from wiremill.proofreading.workspace import Workspace
from wiremill.review.viewer.app import BYTES
from wiremill.volumes import chunks
from wiremill.volumes.box import triple
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import lookup

_KEPT = 64  # colourings


@dataclass(frozen=True, eq=False)
class Colouring:
    """A way to show a cell in parts, such as the sides of a cut or its branches.

    The sorted supervoxels `ids` (n,) appear as the segments `labels` (n,), and all others as their
    cells. `divisions` are the cuts through supervoxels that apply.
    """

    divisions: tuple[Division, ...]
    ids: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))
    labels: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))


class LiveLayer:
    """Chunks and meshes of the edited cells, computed from the stored supervoxels.

    Neuroglancer keeps what it has read, so each state is a layer with another name: the version of
    the graph, or the name that `add` gave to a colouring.
    """

    def __init__(self, work: Workspace) -> None:
        self.work, self.shapes = work, CellShapes(work.layer)
        self._scales = {scale.key: scale for scale in Layer.open_scales(work.layer.store.url)}
        self._colourings = OrderedDict[str, Colouring]()
        self._members = lru_cache(32)(self._find_members)

    def add(self, colouring: Colouring) -> str:
        """Keep a colouring among the latest, and return the name of the layer that shows it."""
        parts = "".join(division.voxels for division in colouring.divisions).encode()
        shown = colouring.ids.tobytes() + colouring.labels.tobytes() + parts
        with self.work.lock:
            name = f"{self.work.history.version}-{hashlib.sha256(shown).hexdigest()[:16]}"
            self._colourings.pop(name, None)
            self._colourings[name] = colouring
            if len(self._colourings) > _KEPT:
                self._colourings.popitem(last=False)
        return name

    def get(self, name: str, path: str) -> Response:
        """The file at `path` in the layer `name`: an info, a mesh or a chunk."""
        if (colouring := self._colouring(name)) is None:
            raise HTTPException(404)
        if path == "info":
            scales = [replace(scale, sharding=None).scale() for scale in self._scales.values()]
            return JSONResponse(self.work.layer.info() | {"scales": scales, "mesh": "mesh"})
        if path == "mesh/info":
            return JSONResponse({"@type": "neuroglancer_legacy_mesh"})
        if mesh := re.fullmatch(r"mesh/(\d{1,18})(?::0|\.(\d{1,12}))", path):
            return self._mesh(colouring, self._members(name, int(mesh[1])), *mesh.groups())
        return self._chunk(colouring, path)

    def _mesh(self, colouring: Colouring, members: np.ndarray, label: str, block: str) -> Response:
        """A segment's mesh in a `block`, or else the list of its blocks. An old label has none."""
        divisions = colouring.divisions
        if block:
            data = self.shapes.mesh(int(block), members, divisions) if len(members) else bytes(4)
            return Response(data, media_type=BYTES)
        blocks = self.shapes.blocks(members, divisions) if len(members) else []
        return JSONResponse({"fragments": [f"{label}.{number}" for number in blocks]})

    def _colouring(self, name: str) -> Colouring | None:
        with self.work.lock:
            if name.isdecimal():
                return Colouring(self.work.graph.divisions)
            if name in self._colourings:
                self._colourings.move_to_end(name)
            return self._colourings.get(name)

    def _find_members(self, name: str, label: int) -> np.ndarray:
        """The sorted supervoxels that the layer `name` shows as the segment `label`."""
        colouring, graph = self._colouring(name) or Colouring(()), self.work.graph
        if label in colouring.ids:
            return colouring.ids[colouring.labels == label]
        with self.work.lock:
            is_cell = label and label in graph and graph.cell_of(label) == label
            return np.sort(graph.ids[graph.members(label)]) if is_cell else colouring.ids[:0]

    def _chunk(self, colouring: Colouring, path: str) -> Response:
        scale = self._scales.get(path.partition("/")[0])
        box = scale and scale.chunk_at((scale.store / path).url)
        if not (scale and box and box in scale.bounds and 0 < box.size <= scale.grid.box(0).size):
            raise HTTPException(404)
        step = triple(np.rint(np.divide(scale.resolution, self.work.layer.resolution)))
        divisions = replace(self.work.supervoxels, divisions=colouring.divisions).within(box, step)
        labels, ids = labelled(divided_sample(scale.read(box), box, step, divisions))
        with self.work.lock:
            cells = self.work.graph.cells_of(ids)
        coloured = lookup(colouring.ids, colouring.labels, ids)
        shown = np.where(np.isin(ids, colouring.ids), coloured, cells)
        data = chunks.encode(shown[labels][None], scale.encoding, scale.block)
        return Response(data, media_type=BYTES)
