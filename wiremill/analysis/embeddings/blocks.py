"""What an encoder sees: one cell's own voxels, in a cube around a node of its skeleton."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wiremill.analysis.embeddings.model import Encoder
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError
from wiremill.nets.contrast import normalise
from wiremill.nets.inference.margins import missing
from wiremill.nets.inference.masked_image import Masked
from wiremill.nets.voxels import steps_between
from wiremill.shapes.settings import SkeletonSettings
from wiremill.volumes.box import Box, Resolution, Triple, flip, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.rescale import Rescaled, Rescaling
from wiremill.volumes.rows import Rows, concatenate, fold, take

CHANNELS = 2  # the cell's mask, and the image within it
READ = (64, 512, 512)  # the image's voxels that are read at once
_NO_NODES: Rows = {
    "label": np.zeros(0, np.uint32),
    "voxel": np.zeros((0, 3), np.int64),
    "radius": np.zeros(0, np.float32),
}


@dataclass(frozen=True, eq=False)
class Block:
    """A chunk of the encoder's voxels, with a rim of half a view. Arrays are (z, y, x).

    `ids[labels]` is the segmentation, and each section of `image` has mean 0 and deviation 1.
    `nodes` has each node's `label`, its `voxel` in these arrays, and its `radius` in nm.
    """

    box: Box
    image: np.ndarray
    labels: np.ndarray
    ids: np.ndarray
    nodes: Rows

    def view(self, label: int, centre: np.ndarray, side: int) -> np.ndarray:
        """The float32 (CHANNELS, side, side, side) view of a cell at `centre`; 0 outside it."""
        cube = tuple(slice(at - side // 2, at + side // 2 + 1) for at in centre)
        view = np.empty((side, side, side, CHANNELS), np.float32)
        view[..., 0] = self.labels[cube] == label
        view[..., 1] = self.image[cube] * view[..., 0]
        return np.moveaxis(view, -1, 0)


@dataclass(frozen=True)
class Segmented:
    """An image with its segmentation, on the voxels of `encoder`."""

    image: Feed
    segmentation: Feed
    input_mask: Feed | None
    encoder: Encoder

    @property
    def voxel(self) -> Resolution:
        return flip(self.encoder.resolution)

    @cached_property
    def scaling(self) -> Rescaling:
        """From the image's voxels to the encoder's. Thick sections too, to keep shapes true."""
        steps_between(image_voxel := self.image.layer.resolution, self.voxel)  # refuses other units
        z, y, x = np.divide(self.voxel, image_voxel).tolist()
        return Rescaling.of(self.segmentation.box, (z, y, x))

    def block(self, chunk: Box, spacing: float, rim: int = 0) -> Block:
        """Read `chunk`, with a node in each cube of `spacing` nm that a cell's skeleton crosses.

        `rim` voxels more leave room to move a view. Beyond the volume there is no cell.
        """
        import fastremap

        half = triple([self.encoder.view // 2 + rim] * 3)
        box = chunk.grown(half, half)
        image, cells = np.full(box.shape, np.nan, np.float32), np.zeros(box.shape, np.uint64)
        inside, sides = box & self.scaling.target, np.floor_divide(READ, self.scaling.step).clip(1)
        for part in Grid(inside, triple(sides)):
            image[part.within(box)], cells[part.within(box)] = self._read(part)
        ids = np.union1d(np.zeros(1, np.uint64), fastremap.unique(cells))
        labels = np.searchsorted(ids, cells).astype(np.uint32)
        nodes = _nodes(labels[inside.within(box)], inside.start, self.voxel)
        nodes = thinned(take(nodes, chunk.holds(nodes["voxel"])), self.voxel, spacing)
        nodes["voxel"] -= box.start
        return Block(box, normalise(image), labels, ids, nodes)

    def _read(self, part: Box) -> tuple[np.ndarray, np.ndarray]:
        source, layer = self.scaling.needs(part), self.segmentation.layer
        unseen = missing(self.image, self.input_mask, source)
        image = Rescaled(Masked(self.image, self.image.layer, unseen, source), self.scaling)
        labels, ids = layer.read_labels(source)
        if ids[0] < 0:
            raise WiremillError(f"{layer.store} has the negative id {ids[0]} in {source}")
        return image.read(part), ids[self.scaling.nearest(labels, part)]


def _nodes(labels: np.ndarray, start: Triple, voxel: Resolution) -> Rows:
    from wiremill.shapes.teasar import trace

    found = [_NO_NODES]
    for label, tree in trace(labels, start, [], voxel, SkeletonSettings(voxel=0)):
        node_labels = np.full(len(tree["radius"]), label, np.uint32)
        found.append({"label": node_labels, "voxel": tree["voxels"], "radius": tree["radius"]})
    return concatenate(found)


def thinned(nodes: Rows, voxel: Resolution, spacing: float) -> Rows:
    """Keep one of a cell's nodes in each cube of `spacing` nm: the nearest to their middle."""
    places = nodes["voxel"] * voxel
    keys = np.column_stack([nodes["label"], places // spacing])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    middles = np.stack([np.bincount(group, along) / np.bincount(group) for along in places.T], 1)
    order = np.argsort(np.square(places - middles[group]).sum(1), kind="stable")
    return take(nodes, fold({"group": group[order], "node": order}, ("group",), {})["node"])
