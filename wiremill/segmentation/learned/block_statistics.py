"""One pass over a block's voxels, which gives tables that add up as objects join.

Objects are numbered from 1; row 0 is background. Lengths are in nm, and axes are z, y, x.

- Objects: `OBJECT` records.
- Contacts: `CONTACT` records, one for each pair that touches or lies across a short gap.
- Crumbs: `CRUMB` records, each the part of one object in one small cube. They stand for the voxels
  wherever a local shape is wanted, and are in order of z.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wiremill.segmentation.jit import kernel
from wiremill.volumes.box import Resolution, Triple

BINS = 8
_CRUMB_SIDE = 72.0
_GAPS = (64.0, 100.0)  # in sections, one and two that lie between
_SIGHT = 24.0  # between the lines along which gaps are looked across


def _record(scalars: str, **arrays: int) -> np.dtype:
    fields = [(name, "f8") for name in scalars.split()]
    return np.dtype([*fields, *((name, "f8", (size,)) for name, size in arrays.items())])


OBJECT = _record("at_face inner inner_sum", surface=3)
CRUMB = _record("owner volume light light_squared leak", place=3)
# `normal` leads from a to b. `pull` weighs edges by their affinity, and `place` is weighed by it.
# `ends` are the numbers of a voxel of a and of b, at the edge of the greatest `grip`.
CONTACT = _record(
    "a b light pull grip", area=3, sum=3, peak=3, normal=3, place=3, histogram=BINS, gap=4, ends=2
)


@dataclass(frozen=True, eq=False)
class Survey:
    objects: np.ndarray
    contacts: np.ndarray
    crumbs: np.ndarray

    @classmethod
    def of(
        cls, labels: np.ndarray, affinities: np.ndarray, image: np.ndarray, voxel: Resolution
    ) -> "Survey":
        """`labels` and the normalised `image` are (z, y, x); uint8 `affinities` (3, z, y, x)."""
        nm, objects = np.array(voxel, float), np.zeros(int(labels.max()) + 1, OBJECT)
        sides, sight = (np.maximum(np.rint(n / nm), 1).astype(int) for n in (_CRUMB_SIDE, _SIGHT))
        gaps = np.maximum(np.rint(np.divide.outer(_GAPS, nm)), [[2], [3]]).astype(int)
        arrays = labels, affinities, image, nm

        def touch(contacts: np.ndarray) -> int:
            objects[:] = 0
            return _contacts(*arrays, gaps, sight, objects, contacts)

        contacts = _filled(touch, CONTACT, 40 * len(objects))
        cubes = int(np.ceil(labels.shape / sides).prod())
        crumbs = _filled(lambda own: _crumbs(*arrays, sides, len(objects), own), CRUMB, 4 * cubes)
        crumbs["place"] /= crumbs["volume"][:, None]
        return cls(objects, contacts, crumbs.take(np.argsort(crumbs["place"][:, 0], kind="stable")))


def _filled(fill: Callable[[np.ndarray], int], dtype: np.dtype, room: int) -> np.ndarray:
    """`fill` returns how many records it has. Those that find no room share the last one."""
    if (count := fill(records := np.zeros(room, dtype))) > room:
        fill(records := np.zeros(count, dtype))
    return records[:count].copy()


@kernel
def _contacts(
    labels: np.ndarray,
    affinities: np.ndarray,
    image: np.ndarray,
    nm: np.ndarray,
    gaps: np.ndarray,
    sight: np.ndarray,
    objects: np.ndarray,
    contacts: np.ndarray,
) -> int:
    """Fill `objects` and `contacts`. Returns how many contacts there are."""
    rows, (depth, height, width) = {-1: -1}, labels.shape
    flat, light, strides = labels.ravel(), image.ravel(), (height * width, width, 1)
    for axis in range(3):
        area, edges, stride = nm.prod() / nm[axis], affinities[2 - axis].ravel(), strides[axis]
        last, row = -1, -1
        for z in range(depth):
            for y in range(height):
                for x in range(width):
                    here, along = (z * height + y) * width + x, (z, y, x)[axis]
                    own = flat[np.uint64(here)]
                    if along == 0 or along == labels.shape[axis] - 1:
                        objects[own].at_face += area
                    if along == 0:
                        continue
                    other, level = flat[np.uint64(here - stride)], edges[np.uint64(here)]
                    if own == other:
                        objects[own].inner += 1
                        objects[own].inner_sum += level
                        continue
                    objects[own].surface[axis] += area
                    objects[other].surface[axis] += area
                    if not own or not other:
                        continue
                    key, affinity = _key(own, other), level / 255
                    if key != last:
                        last, row = key, _row(rows, key, contacts)
                    contact = contacts[row]
                    contact.area[axis] += area
                    contact.sum[axis] += area * affinity
                    contact.peak[axis] = max(contact.peak[axis], affinity)
                    contact.normal[axis] += area if other < own else -area
                    contact.histogram[level * BINS // 256] += area
                    contact.light += area * min(light[here], light[here - stride])
                    _pull(contact, area * (affinity**3 + 1e-3), (z, y, x), nm)
                    _grip(contact, 1 + affinity, here, here - stride, own < other)
    for own in range(len(objects)):
        objects[own].inner_sum /= 255
    return _across_gaps(labels, nm, gaps, sight, rows, contacts)


@kernel
def _across_gaps(
    labels: np.ndarray,
    nm: np.ndarray,
    gaps: np.ndarray,
    sight: np.ndarray,
    rows: dict[int, int],
    contacts: np.ndarray,
) -> int:
    """Add the area over which one object ends, and another begins within each of `gaps`."""
    depth, height, width = labels.shape
    flat, strides = labels.ravel(), (height * width, width, 1)
    for axis in range(3):
        steps, stride = sight.copy(), strides[axis]
        steps[axis] = 1
        area = (nm * steps).prod() / nm[axis]
        for z in range(0, depth, steps[0]):
            for y in range(0, height, steps[1]):
                for x in range(0, width, steps[2]):
                    here = (z * height + y) * width + x
                    own, most = flat[here], min(gaps[1, axis], (z, y, x)[axis])
                    if not own or most < 2 or flat[here - stride] == own:
                        continue
                    for distance in range(2, most + 1):
                        there = here - distance * stride
                        other = flat[there]
                        if other == own:
                            break
                        if not other or other == flat[there + stride]:
                            continue
                        row = _row(rows, _key(own, other), contacts)
                        contact, pull = contacts[row], area * 1e-4
                        contact.gap[2 * (axis > 0) + (distance > gaps[0, axis])] += area
                        _pull(contact, pull, (z, y, x), nm)
                        contact.place[axis] -= pull * nm[axis] * (distance - 1) / 2
                        _grip(contact, 1 / (distance * nm[axis]), here, there, own < other)
    return len(rows) - 1


@kernel
def _key(one: int, other: int) -> int:
    return np.int64(min(one, other)) << 32 | np.int64(max(one, other))  # type: ignore[return-value]


@kernel
def _row(rows: dict[int, int], key: int, contacts: np.ndarray) -> int:
    """The pair's row, which may be new."""
    if key not in rows:
        rows[key] = len(rows) - 1
    row = min(rows[key], len(contacts) - 1)
    contacts[row].a, contacts[row].b = key >> 32, key & 0xFFFFFFFF
    return row


@kernel
def _pull(contact: np.recarray, pull: float, voxel: Triple, nm: np.ndarray) -> None:
    contact.pull += pull
    for axis in range(3):
        contact.place[axis] += pull * voxel[axis] * nm[axis]


@kernel
def _grip(contact: np.recarray, grip: float, here: int, there: int, here_is_a: bool) -> None:
    if grip > contact.grip:
        contact.grip = grip
        contact.ends[0], contact.ends[1] = (here, there) if here_is_a else (there, here)


@kernel
def _crumbs(
    labels: np.ndarray,
    affinities: np.ndarray,
    image: np.ndarray,
    nm: np.ndarray,
    sides: np.ndarray,
    count: int,
    crumbs: np.ndarray,
) -> int:
    """Fill `crumbs`, each field weighed by volume, and count them."""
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
                            own, start = labels[z, y, x], x
                            light = squared = leak = 0.0
                            while x < stop and labels[z, y, x] == own:
                                light += image[z, y, x]
                                squared += image[z, y, x] ** 2
                                leak += leaks[z - z0, y - y0, x]
                                x += 1
                            if not own:
                                continue
                            if latest[own] < first:
                                latest[own], used = used, used + 1
                            crumb, run = crumbs[min(latest[own], len(crumbs) - 1)], x - start
                            crumb.owner = own
                            crumb.volume += volume * run
                            crumb.light += volume * light
                            crumb.light_squared += volume * squared
                            crumb.leak += volume * leak
                            crumb.place[0] += volume * run * z * nm[0]
                            crumb.place[1] += volume * run * y * nm[1]
                            crumb.place[2] += volume * run * (start + x - 1) / 2 * nm[2]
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
