"""One pass over a block's voxels, which gives tables that add up as objects join.

Objects are numbered from 1; row 0 is background. Axes are z, y, x, and lengths are in nm.
Areas are in nm², volumes in nm³, and brightness in standard deviations of the image.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from wiremill.segmentation.jit import kernel, pair_key
from wiremill.volumes.box import Resolution, Triple

_BINS = 8
_SIDE = 72.0  # of a sub-block
_GAPS = (64.0, 100.0)  # the short and the long; in sections, one and two that lie between
_RAY_SPACING = 24.0  # between the lines along which gaps are looked across

OBJECT = np.dtype(
    [
        ("at_face", "f8"),  # its area on the block's faces
        ("inner", "f8"),  # the number of edges within it
        ("inner_sum", "f8"),  # their affinities
        ("surface", "f8", 3),  # by axis
    ]
)
CONTACT = np.dtype(
    [
        ("a", "f8"),
        ("b", "f8"),
        ("brightness", "f8"),  # of each edge's darker voxel, times its area
        ("weight", "f8"),  # the area, each edge weighed by the cube of its affinity
        ("best", "f8"),  # 1 + the highest affinity, or else 1 / the narrowest gap
        ("area", "f8", 3),  # by axis, like the next three
        ("sum", "f8", 3),  # affinity times area
        ("peak", "f8", 3),  # the highest affinity
        ("normal", "f8", 3),  # the area, signed so that it leads from a to b
        ("place", "f8", 3),  # times `weight`
        ("histogram", "f8", _BINS),  # the area, by affinity
        ("gap", "f8", 4),  # the area across short and long gaps in z, then in the section
        ("ends", "f8", 2),  # the numbers of a voxel of a and of b, at the `best` edge
    ]
)
_SUMS = [(name, "f8") for name in ("volume", "brightness", "brightness_squared", "leak")]
SUB_BLOCK = np.dtype([("owner", "f8"), *_SUMS, ("place", "f8", 3)])


class _Block(NamedTuple):
    labels: np.ndarray
    affinities: np.ndarray
    image: np.ndarray
    nm: np.ndarray


@dataclass(frozen=True, eq=False)
class BlockStatistics:
    """A block's `objects`, their `contacts` in touch or across a short gap, and `sub_blocks`.

    A sub-block is the part of one object in one small cube. They stand for the voxels wherever a
    local shape is wanted, and are in order of z.
    """

    objects: np.ndarray
    contacts: np.ndarray
    sub_blocks: np.ndarray

    @classmethod
    def of(
        cls, labels: np.ndarray, affinities: np.ndarray, image: np.ndarray, voxel: Resolution
    ) -> "BlockStatistics":
        """`labels` and the normalised `image` are (z, y, x); uint8 `affinities` (3, z, y, x)."""
        nm, objects = np.array(voxel, float), np.zeros(int(labels.max()) + 1, OBJECT)
        block = _Block(labels, affinities, image, nm)
        sides, rays = (np.maximum(np.rint(n / nm), 1).astype(int) for n in (_SIDE, _RAY_SPACING))
        gaps = np.maximum(np.rint(np.divide.outer(_GAPS, nm)), [[2], [3]]).astype(int)

        def fill_contacts(contacts: np.ndarray) -> int:
            objects[:] = 0
            return _contacts(block, gaps, rays, objects, contacts)

        contacts = _filled(fill_contacts, CONTACT, 40 * len(objects))
        cubes = int(np.ceil(labels.shape / sides).prod())
        parts = _filled(partial(_sub_blocks, block, sides, len(objects)), SUB_BLOCK, 4 * cubes)
        parts["place"] /= parts["volume"][:, None]
        return cls(objects, contacts, parts.take(np.argsort(parts["place"][:, 0], kind="stable")))


def _filled(fill: Callable[[np.ndarray], int], dtype: np.dtype, room: int) -> np.ndarray:
    """The records that `fill` writes and counts. It runs again if they were more than `room`."""
    if (count := fill(records := np.zeros(room, dtype))) > room:
        fill(records := np.zeros(count, dtype))
    return records[:count].copy()


@kernel
def _contacts(
    block: _Block, gaps: np.ndarray, rays: np.ndarray, objects: np.ndarray, contacts: np.ndarray
) -> int:
    """Add each edge and gap to `objects` and `contacts`. Returns how many contacts there are."""
    labels, affinities, image, nm = block
    rows, (depth, height, width) = {-1: -1}, labels.shape
    flat, grey, strides = labels.ravel(), image.ravel(), (height * width, width, 1)
    for axis in range(3):
        area, edges, stride = nm.prod() / nm[axis], affinities[2 - axis].ravel(), strides[axis]
        last, row = -1, -1
        for z in range(depth):
            for y in range(height):
                for x in range(width):
                    here, along = (z * height + y) * width + x, (z, y, x)[axis]
                    label = flat[np.uint64(here)]
                    if along == 0 or along == labels.shape[axis] - 1:
                        objects[label].at_face += area
                    if along == 0:
                        continue
                    other, level = flat[np.uint64(here - stride)], edges[np.uint64(here)]
                    if label == other:
                        objects[label].inner += 1
                        objects[label].inner_sum += level
                        continue
                    objects[label].surface[axis] += area
                    objects[other].surface[axis] += area
                    if not label or not other:
                        continue
                    key, affinity = pair_key(label, other), level / 255
                    if key != last:
                        last, row = key, _row(rows, key, contacts)
                    contact = contacts[row]
                    contact.area[axis] += area
                    contact.sum[axis] += area * affinity
                    contact.peak[axis] = max(contact.peak[axis], affinity)
                    contact.normal[axis] += area if other < label else -area
                    contact.histogram[level * _BINS // 256] += area
                    contact.brightness += area * min(grey[here], grey[here - stride])
                    _add_place(contact, area * (affinity**3 + 1e-3), (z, y, x), nm)
                    _offer_ends(contact, 1 + affinity, here, here - stride, label < other)
    for label in range(len(objects)):
        objects[label].inner_sum /= 255
    return _across_gaps(block, gaps, rays, rows, contacts)


@kernel
def _across_gaps(
    block: _Block, gaps: np.ndarray, rays: np.ndarray, rows: dict[int, int], contacts: np.ndarray
) -> int:
    """Add the area over which one object ends, and another begins within each of `gaps`.

    `gaps` are (short or long, axis), and `rays` the steps between lines of sight, all in voxels.
    """
    labels, nm = block.labels, block.nm
    depth, height, width = labels.shape
    flat, strides = labels.ravel(), (height * width, width, 1)
    for axis in range(3):
        steps, stride = rays.copy(), strides[axis]
        steps[axis] = 1
        area = (nm * steps).prod() / nm[axis]
        for z in range(0, depth, steps[0]):
            for y in range(0, height, steps[1]):
                for x in range(0, width, steps[2]):
                    here = (z * height + y) * width + x
                    label, most = flat[here], min(gaps[1, axis], (z, y, x)[axis])
                    if not label or most < 2 or flat[here - stride] == label:
                        continue
                    for distance in range(2, most + 1):
                        there = here - distance * stride
                        other = flat[there]
                        if other == label:
                            break
                        if not other or other == flat[there + stride]:
                            continue
                        row = _row(rows, pair_key(label, other), contacts)
                        contact, weight = contacts[row], area * 1e-4
                        contact.gap[2 * (axis > 0) + (distance > gaps[0, axis])] += area
                        _add_place(contact, weight, (z, y, x), nm)
                        contact.place[axis] -= weight * nm[axis] * (distance - 1) / 2
                        _offer_ends(contact, 1 / (distance * nm[axis]), here, there, label < other)
    return len(rows) - 1


@kernel
def _row(rows: dict[int, int], key: int, contacts: np.ndarray) -> int:
    """The row of the pair `key`, which may be new. Pairs that find no room share the last."""
    if key not in rows:
        rows[key] = len(rows) - 1
    row = min(rows[key], len(contacts) - 1)
    contacts[row].a, contacts[row].b = key >> 32, key & 0xFFFFFFFF
    return row


@kernel
def _add_place(contact: np.recarray, weight: float, voxel: Triple, nm: np.ndarray) -> None:
    contact.weight += weight
    for axis in range(3):
        contact.place[axis] += weight * voxel[axis] * nm[axis]


@kernel
def _offer_ends(contact: np.recarray, merit: float, here: int, there: int, here_is_a: bool) -> None:
    if merit > contact.best:
        contact.best = merit
        contact.ends[0], contact.ends[1] = (here, there) if here_is_a else (there, here)


@kernel
def _sub_blocks(block: _Block, sides: np.ndarray, count: int, parts: np.ndarray) -> int:
    """Sum up `count` objects' `parts` in cubes of `sides` voxels, by volume, and count those."""
    labels, affinities, image, nm = block
    (depth, height, width), volume = labels.shape, nm.prod()
    used, latest = 0, np.full(count, -1)
    leaks = np.empty((sides[0], sides[1], width), np.float32)
    for z0 in range(0, depth, sides[0]):
        for y0 in range(0, height, sides[1]):
            zs, ys = range(z0, min(z0 + sides[0], depth)), range(y0, min(y0 + sides[1], height))
            for z in zs:
                for y in ys:
                    _leaks(labels, affinities, nm, z, y, leaks[z - z0, y - y0])
            for x0 in range(0, width, sides[2]):
                first, stop = used, min(x0 + sides[2], width)
                for z in zs:
                    for y in ys:
                        x = x0
                        while x < stop:
                            label, start = labels[z, y, x], x
                            brightness = squared = leak = 0.0
                            while x < stop and labels[z, y, x] == label:
                                brightness += image[z, y, x]
                                squared += image[z, y, x] ** 2
                                leak += leaks[z - z0, y - y0, x]
                                x += 1
                            if not label:
                                continue
                            if latest[label] < first:
                                latest[label], used = used, used + 1
                            part, run = parts[min(latest[label], len(parts) - 1)], x - start
                            part.owner = label
                            part.volume += volume * run
                            part.brightness += volume * brightness
                            part.brightness_squared += volume * squared
                            part.leak += volume * leak
                            part.place[0] += volume * run * z * nm[0]
                            part.place[1] += volume * run * y * nm[1]
                            part.place[2] += volume * run * (start + x - 1) / 2 * nm[2]
    return used


@kernel
def _leaks(
    labels: np.ndarray, affinities: np.ndarray, nm: np.ndarray, z: int, y: int, out: np.ndarray
) -> None:
    """For a row: the squared affinities with which each voxel leads out of its object, per nm."""
    row, (depth, height, _) = labels[z, y], labels.shape
    out[:] = 0
    for side in (0, 1):
        step = 2 * side - 1
        if 0 <= z + step < depth:
            _add_leaks(row, labels[z + step, y], affinities[2, z + side, y], nm[0], out)
        if 0 <= y + step < height:
            _add_leaks(row, labels[z, y + step], affinities[1, z, y + side], nm[1], out)
    _add_leaks(row[1:], row, affinities[0, z, y, 1:], nm[2], out[1:])
    _add_leaks(row[1:], row, affinities[0, z, y, 1:], nm[2], out)


@kernel
def _add_leaks(
    a: np.ndarray, b: np.ndarray, levels: np.ndarray, nm: float, out: np.ndarray
) -> None:
    scale = np.float32(1 / (255**2 * nm))
    for x in range(len(a)):
        out[x] += np.float32(levels[x] * (a[x] != b[x])) ** 2 * scale
