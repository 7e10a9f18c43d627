"""What the classifier knows of two objects that might be one cell. All is in nm, not voxels.

Trained classifiers rely on the order and the scale of the features.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured as as_matrix

from wiremill.segmentation.jit import kernel
from wiremill.segmentation.learned.block_statistics import BlockStatistics
from wiremill.volumes.rows import Rows, fold, take

_RADII = np.array([110.0, 260.0, 600.0])  # within which the shapes are compared
_FAR = 2000.0  # stands for the radius, where whole objects are compared
_AREA, _VOLUME = 1e3, 1e5  # what is too little to matter: a patch or a speck of 30 to 50 nm
_LEAST_GAP = 4e3  # the area over which two objects that do not touch must face each other
_LEAST_PEAK = 0.2  # the highest affinity of a contact, under which the membrane is taken as whole
_FRAGMENT = 250.0  # the root mean square radius of a spine's head, at most
_ADDED = ("brightness", "weight", "area", "sum", "normal", "histogram", "gap")
# An object's moments: four sums over its sub-blocks, then its volume by place and by place squared.
_SIZE, _GREY, _SQUARED, _LEAK, _FIRST, _SECOND, _MOMENTS = 0, 1, 2, 3, 4, 7, 16


@dataclass(frozen=True, eq=False)
class Pairs:
    """The `small` and the `large` object of each pair, and the (pair, feature) `features`.

    `ends`, (pair, 2), are the numbers of a voxel of each. `mean` is their mean affinity, and
    `volume` the small one's nm³. `home`, (pair, 3) in nm, is their contact, or the centre of a mere
    fragment, so that one block decides between all the parents that it might have.
    """

    small: np.ndarray
    large: np.ndarray
    ends: np.ndarray
    home: np.ndarray
    mean: np.ndarray
    volume: np.ndarray
    features: np.ndarray


def describe(statistics: BlockStatistics, groups: np.ndarray) -> Pairs:
    """The pairs that are worth judging, once each object has joined its group of `groups`."""
    owners = groups[statistics.sub_blocks["owner"].astype(int)]
    order = np.argsort(owners, kind="stable")
    parts = statistics.sub_blocks.take(order)
    starts = np.searchsorted(owners[order], np.arange(len(groups) + 1))
    whole = _whole_moments(parts, starts)
    totals = as_matrix(statistics.objects)
    objects = np.stack([np.bincount(groups, column, len(groups)) for column in totals.T], 1)

    contacts = _regroup(statistics.contacts, groups, whole[:, _SIZE])
    rivals = _rivalry(contacts, len(groups))
    worth = _worth_judging(contacts, rivals)
    contacts, rivals = take(contacts, worth), rivals[worth]
    sides = contacts["a"], contacts["b"]
    near = [_local_moments(parts, starts, side, contacts["place"]) for side in sides]
    columns = [*_of_contact(contacts), *rivals.T]
    for side in sides:
        columns += _of_object(objects[side], whole[side], contacts)
    far = [_about(whole[side], contacts["place"]) for side in sides]
    columns += _of_shapes(far[0], far[1], contacts, _FAR)
    for number, radius in enumerate(_RADII):
        columns += _of_shapes(near[0][:, number], near[1][:, number], contacts, radius)
    features = np.stack(columns, 1).astype(np.float32)

    mean = _ratio(contacts["sum"].sum(1), contacts["area"].sum(1))
    small, at_face = whole[contacts["a"]], objects[contacts["a"], 0]
    centre = small[:, _FIRST:_SECOND] / small[:, _SIZE, None]
    spread = small[:, _SECOND::4].sum(1) / small[:, _SIZE] - np.square(centre).sum(1)
    is_fragment = (at_face == 0) & (spread < _FRAGMENT**2)
    home = np.where(is_fragment[:, None], centre, contacts["place"])
    return Pairs(*sides, contacts["ends"].astype(np.int64), home, mean, small[:, _SIZE], features)


def _regroup(records: np.ndarray, groups: np.ndarray, volumes: np.ndarray) -> Rows:
    """Contacts between groups, from the smaller `a` to `b`. The strongest part gives the place."""
    rows = {name: records[name] for name in records.dtype.names or ()}
    a, b = (groups[rows[end].astype(int)] for end in "ab")
    swap = (volumes[a] > volumes[b]) | ((volumes[a] == volumes[b]) & (a > b))
    rows |= {"a": np.where(swap, b, a), "b": np.where(swap, a, b)}
    rows["normal"] = np.where(swap[:, None], -rows["normal"], rows["normal"])
    rows["ends"] = np.where(swap[:, None], rows["ends"][:, ::-1], rows["ends"])
    rows["place"] = rows["place"] / rows["weight"][:, None]
    apart = np.flatnonzero(a != b)
    rows = take(rows, apart[np.argsort(-rows["weight"][apart], kind="stable")])
    return fold(rows, ("a", "b"), dict.fromkeys(_ADDED, np.add) | {"peak": np.maximum})


def _rivalry(contacts: Rows, count: int) -> np.ndarray:
    """How each contact ranks among all of either side's, by four measures: (contact, feature)."""
    mean = contacts["sum"].sum(1) / (contacts["area"].sum(1) + _AREA)
    owners, columns = np.append(contacts["a"], contacts["b"]), []
    across_z = contacts["gap"][:, :2].sum(1)
    for measure in (contacts["weight"], mean, contacts["peak"].max(1), across_z):
        values = np.tile(measure, 2)
        order = np.lexsort([-values, owners])
        firsts, rank = np.searchsorted(owners[order], owners), np.argsort(order)
        ranked = np.append(values[order], 0)
        alone = np.bincount(owners, minlength=count)[owners] == 1
        rival = np.where(rank == firsts, ranked[firsts + 1] * ~alone, ranked[firsts])
        share = _ratio(values, np.bincount(owners, values, count)[owners])
        for both_sides in (np.log1p(rank - firsts), _ratio(values, values + rival), np.sqrt(share)):
            columns += np.split(both_sides, 2)
    return np.stack(columns, 1)


def _worth_judging(contacts: Rows, rivals: np.ndarray) -> np.ndarray:
    """The contacts with a hole in their membrane or across a gap, and each object's best two."""
    across = (contacts["area"].sum(1) == 0) & (contacts["gap"].sum(1) > _LEAST_GAP)
    return across | (contacts["peak"].max(1) > _LEAST_PEAK) | (rivals[:, 0] < 1)


def _of_contact(contacts: Rows) -> list[np.ndarray]:
    area, sums, peak = contacts["area"], contacts["sum"], contacts["peak"]
    total = area.sum(1)
    above = contacts["histogram"][:, ::-1].cumsum(1)
    return [
        *(np.log1p(part / _AREA) for part in (area[:, 0], area[:, 1:].sum(1), *above.T)),
        *(np.log1p(part / _AREA) for part in (100 * contacts["weight"], *contacts["gap"].T)),
        *(_ratio(part, total) for part in (sums.sum(1), contacts["brightness"], *above.T[:-1])),
        _ratio(sums[:, 0], area[:, 0]),
        _ratio(sums[:, 1:].sum(1), area[:, 1:].sum(1)),
        _ratio(np.linalg.norm(contacts["normal"], axis=1), total),
        _ratio(np.abs(contacts["normal"][:, 0]), total),
        peak[:, 0],
        peak[:, 1:].max(1),
        total > 0,
    ]


def _of_object(objects: np.ndarray, whole: np.ndarray, contacts: Rows) -> list[np.ndarray]:
    """A side's thickness, whether it leaves the block, and how much of it the contact is."""
    at_face, inner, inner_sum, surface = *objects.T[:3], objects[:, 3:].sum(1) + _AREA
    return [
        np.log1p(at_face / _AREA),
        at_face > 0,
        _ratio(inner_sum, inner),
        np.log(whole[:, _SIZE] / surface),
        objects[:, 3] / surface,
        np.sqrt(contacts["area"].sum(1) / surface),
        whole[:, _LEAK] / surface,
    ]


def _of_shapes(a: np.ndarray, b: np.ndarray, contacts: Rows, radius: float) -> list[np.ndarray]:
    """Whether each side ends at the contact and where it points, by (pair, moment)s about it."""
    normal, weight = _unit(contacts["normal"]), contacts["weight"]
    columns, offsets, spreads, greys = (list[np.ndarray]() for _ in range(4))
    for moments in (a, b):
        volume, leak = moments[:, _SIZE] + 1, moments[:, _LEAK]
        offset, grey = moments[:, _FIRST:_SECOND] / volume[:, None], moments[:, _GREY] / volume
        spread = moments[:, _SECOND:].reshape(-1, 3, 3) / volume[:, None, None]
        spread = spread - offset[:, :, None] * offset[:, None] + 200 * np.eye(3)
        extent = np.trace(spread, axis1=1, axis2=2)
        spread, grain = spread / extent[:, None, None], moments[:, _SQUARED] / volume - grey**2
        distance = np.linalg.norm(offset, axis=1)
        columns += [np.log1p(volume / _VOLUME), np.log(extent), distance / np.sqrt(extent)]
        columns += [np.log1p(distance / radius), grey, np.sqrt(grain.clip(0))]
        columns += [np.square(spread).sum((1, 2)), spread[:, 0, 0], np.abs(_unit(offset)[:, 0])]
        columns += [np.sqrt(weight / (weight + leak + 1)), np.log1p(leak / _AREA)]
        offsets, spreads, greys = [*offsets, offset], [*spreads, spread], [*greys, grey]
    between, ways = _unit(offsets[1] - offsets[0]), [_unit(offset) for offset in offsets]
    columns += [(ways[0] * ways[1]).sum(1), (between * normal).sum(1), np.abs(between[:, 0])]
    columns += [(spreads[0] * spreads[1]).sum((1, 2)), np.abs(greys[0] - greys[1])]
    for spread in spreads:
        columns += [np.einsum("ni,nij,nj->n", way, spread, way) for way in (*ways, between, normal)]
    return columns


def _about(moments: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Moments about the origin, as moments about `places`."""
    volume, first = moments[:, _SIZE, None], moments[:, _FIRST:_SECOND]
    shifted = first - volume * places
    second = shifted[:, :, None] * places[:, None] + places[:, :, None] * first[:, None]
    return np.hstack([moments[:, :_FIRST], shifted, moments[:, _SECOND:] - second.reshape(-1, 9)])


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return part / np.maximum(whole, 1e-9)


def _unit(vectors: np.ndarray) -> np.ndarray:
    return _ratio(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))


@kernel
def _whole_moments(parts: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The (group, moment) about the origin. A group's sub-blocks begin at its one of `starts`."""
    moments = np.zeros((len(starts) - 1, _MOMENTS))
    for group in range(len(moments)):
        for part in parts[starts[group] : starts[group + 1]]:
            _add(moments[group], part, (part.place[0], part.place[1], part.place[2]), 1.0)
    return moments


@kernel
def _local_moments(
    parts: np.ndarray, starts: np.ndarray, groups: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The (pair, radius, moment) of each of `groups` about its place, fading out at the radius."""
    moments = np.zeros((len(groups), len(_RADII), _MOMENTS))
    depths = np.array([part.place[0] for part in parts])
    for pair, group in enumerate(groups):
        (z, y, x), first = places[pair], starts[group]
        zs = depths[first : starts[group + 1]]
        low, high = np.searchsorted(zs, z - _RADII[-1]), np.searchsorted(zs, z + _RADII[-1])
        for part in parts[first + low : first + high]:
            offset = part.place[0] - z, part.place[1] - y, part.place[2] - x
            squared = offset[0] ** 2 + offset[1] ** 2 + offset[2] ** 2
            for number in range(len(_RADII) - 1, -1, -1):
                weight = 1 - squared / _RADII[number] ** 2
                if weight <= 0:
                    break
                _add(moments[pair, number], part, offset, weight)
    return moments


@kernel
def _add(moments: np.ndarray, part: np.recarray, offset: tuple[float, ...], weight: float) -> None:
    volume = weight * part.volume
    moments[_SIZE] += volume
    moments[_GREY] += weight * part.brightness
    moments[_SQUARED] += weight * part.brightness_squared
    moments[_LEAK] += weight * part.leak
    for i in range(3):
        moments[_FIRST + i] += volume * offset[i]
        for j in range(3):
            moments[_SECOND + 3 * i + j] += volume * offset[i] * offset[j]
