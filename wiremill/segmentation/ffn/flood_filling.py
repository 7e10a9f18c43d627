"""Flood filling, after Januszewski et al. 2018.

Many objects grow side by side, so that a batch of the net holds one field of view of each.
Places are z, y, x in the net's voxels. An object's map holds logits; a view is a field of view.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import cc3d
import numpy as np
from scipy import ndimage

from wiremill.nets.architectures.field_of_view import SURE, Views, logit
from wiremill.segmentation.settings import FloodSettings
from wiremill.volumes.box import Box, Resolution, Triple, triple

# The net: from (view, 3) centres and their (view, z, y, x) maps, to new maps.
Update = Callable[[np.ndarray, np.ndarray], np.ndarray]
_CLEARANCE = (1, 3, 3)  # voxels around a seed that must be free
_ONCE_SURE = logit(0.8)  # a voxel that falls from here to under a half counts as deleted
_EDGE_WINDOW = (1, 25, 25)  # an edge is steeper than the mean of these voxels
_SEED_SPACING = (3, 7, 7)  # a seed is the deepest of these voxels


class Flood:
    """One object's map within `box`, and the places that its field of view has yet to visit."""

    def __init__(self, seed: Triple, box: Box, views: Views, settings: FloodSettings) -> None:
        self.seed, self.box, self._views, self._reconnect = seed, box, views, settings.reconnect
        self._move, self._keep = logit(settings.move_threshold), logit(settings.segment_threshold)
        self._padded = Box.at(
            np.subtract(box.start, views.centre), np.add(box.shape, views.shape) - 1
        )
        # 0 stands for a voxel that no view has had, so that untouched memory costs nothing.
        self._logits = np.zeros(self._padded.shape, np.float32)
        self._logits[self._index(seed)] = SURE
        self._waiting, self._visited = deque[Triple](), {(0, 0, 0)}
        self._settling = settings.first_views
        self.reached, self.deleted = Box.around(seed, views.shape), 0

    def next_place(self, barred: np.ndarray) -> Triple | None:
        """The centre of the next view, outside the (z, y, x) mask `barred`; None at the end.

        The flood ends early if the net turns against its seed.
        """
        if self._settling and self.holds(self.seed) and not barred[self.seed]:
            self._settling -= 1
            return self.seed
        while self._waiting and self.holds(self.seed):
            place = self._waiting.popleft()
            offsets = zip(place, self.seed, self._views.step, strict=True)
            cell = triple((a - b + step // 2) // step for a, b, step in offsets)
            inside = Box.at(place, (1, 1, 1)) in self.box
            if inside and cell not in self._visited and self.holds(place) and not barred[place]:
                self._visited.add(cell)
                return place
        return None

    def holds(self, voxel: Triple) -> bool:
        return bool(self._logits[self._index(voxel)] >= self._move)

    def view(self, place: Triple) -> np.ndarray:
        logits = self._window(place)
        return np.where(logits == 0, np.float32(-SURE), logits)

    def update(self, place: Triple, logits: np.ndarray) -> None:
        """Take in the net's (z, y, x) `logits` for the field of view around `place`.

        Once the view has moved, a voxel that was ruled out cannot rise again.
        """
        old, seen = self._window(place), Box.around(place, self._views.shape)
        self.deleted += int(((old > _ONCE_SURE) & (logits < 0)).sum())
        free = self._reconnect or len(self._visited) == 1
        np.copyto(old, logits, where=free or (old >= 0) | (logits < old))
        if not self._settling:
            self._waiting += self._views.moves(old, place, self._move)
        self.reached |= seen

    def mask(self, box: Box) -> np.ndarray:
        return self._logits[box.within(self._padded)] >= self._keep

    def _window(self, place: Triple) -> np.ndarray:
        return self._logits[self._views.at(triple(np.subtract(place, self.box.start)))]

    def _index(self, voxel: Triple) -> Triple:
        return triple(a - b for a, b in zip(voxel, self._padded.start, strict=True))


@dataclass(frozen=True, eq=False)
class Canvas:
    """A volume that floods run on. No view is centred within the (z, y, x) mask `barred`."""

    update: Update
    views: Views
    barred: np.ndarray
    settings: FloodSettings

    @property
    def box(self) -> Box:
        return Box.at((0, 0, 0), self.barred.shape)

    def start(self, seed: Triple, box: Box) -> Flood:
        return Flood(seed, box & self.box, self.views, self.settings)

    def run(
        self, floods: Iterable[Flood], redundant: Callable[[Flood, Flood], bool] = lambda *_: False
    ) -> Iterator[Flood]:
        """Yield each flood as it ends. One that is `redundant` beside an earlier one is dropped."""
        waiting, active = iter(floods), list[Flood]()
        while True:
            places: dict[Flood, Triple] = {}
            candidates = iter(active)
            while len(places) < self.settings.batch_size:
                if (flood := next(candidates, None) or next(waiting, None)) is None:
                    break
                if any(redundant(flood, earlier) for earlier in places):
                    continue
                if place := flood.next_place(self.barred):
                    places[flood] = place
                else:
                    yield flood
            if not places:
                return
            maps = np.stack([flood.view(place) for flood, place in places.items()])
            active, answers = list(places), self.update(np.array([*places.values()]), maps)
            for flood, logits in zip(active, answers, strict=True):
                flood.update(places[flood], logits)

    def segment(self, seeds: np.ndarray, least: int) -> np.ndarray:
        """The (z, y, x) labels from flooding each of the (seed, 3) voxels that is still free.

        Objects of under `least` voxels are dropped.
        """
        labels, count = np.zeros(self.barred.shape, np.uint32), 0
        canvas = Canvas(self.update, self.views, self.barred.copy(), self.settings)

        def is_free(seed: Triple) -> bool:
            """A seed just beside an object is on its membrane."""
            near = (Box.around(seed, _CLEARANCE) & self.box).within(self.box)
            return not (self.barred[seed] or labels[near].any())

        floods = (self.start(seed, self.box) for seed in filter(is_free, map(triple, seeds)))
        for flood in canvas.run(floods, lambda flood, earlier: earlier.holds(flood.seed)):
            box = flood.reached & self.box
            at = box.within(self.box)
            free = flood.mask(box) & ~canvas.barred[at]
            pieces = cc3d.connected_components(free, connectivity=26)
            seeded = pieces[tuple(np.subtract(flood.seed, box.start))]
            if seeded and flood.holds(flood.seed) and (new := pieces == seeded).sum() >= least:
                count += 1
                labels[at][new], canvas.barred[at][new] = count, True
        return labels


def find_seeds(image: np.ndarray, resolution: Resolution) -> np.ndarray:
    """The peaks of the distance in nm from the edges of a (z, y, x) image, which Sobel finds.

    Returns (seed, 3) voxels as z, y, x, sorted in that order.
    """
    pixels = ndimage.gaussian_filter(np.nan_to_num(image), (0, 1, 1))
    slopes = np.hypot(ndimage.sobel(pixels, 1), ndimage.sobel(pixels, 2))
    edges = (slopes > ndimage.uniform_filter(slopes, _EDGE_WINDOW)) | np.isnan(image)
    edges[0, 0, 0] = True
    distance = ndimage.distance_transform_edt(~edges, resolution)
    peaks = (distance == ndimage.maximum_filter(distance, _SEED_SPACING)) & ~edges
    pieces = ndimage.label(peaks, np.ones((3, 3, 3)))[0][peaks]
    return np.argwhere(peaks)[np.unique(pieces, return_index=True)[1]]
