"""What the classifier knows of two objects that might be one cell. All is in nm, not voxels."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured as as_matrix

from wiremill.segmentation.jit import kernel
from wiremill.segmentation.learned.block_statistics import Survey
from wiremill.volumes.rows import Rows, fold, take

_RADII = np.array([110.0, 260.0, 600.0])  # within which the shapes are compared
_FAR = 2000.0  # stands for the radius, where whole objects are compared
_AREA, _VOLUME = 1e3, 1e5  # what is too little to matter: a patch or a speck of 30 to 50 nm
_LEAST_GAP = 4e3  # the area over which two objects that do not touch must face each other
_LEAST_PEAK = 0.2  # the highest affinity of a contact, under which the membrane is taken as whole
_FRAGMENT = 250.0  # the root mean square radius of a spine's head, at most
_ADDED = ("light", "pull", "area", "sum", "normal", "histogram", "gap")
_MOMENTS = 16  # volume, light, its square, leak, 3 of first order and 9 of second


@dataclass(frozen=True, eq=False)
class Pairs:
    """The `small` and the `large` object of each pair, and its row of `features`.

    `ends` are the numbers of a voxel of each, `mean` is their mean affinity, and `volume` that of
    the small one. `home` is their contact's z, y, x, or the centre of a small one that is a mere
    fragment, so that one block decides between all the parents that it might have.
    """

    small: np.ndarray
    large: np.ndarray
    ends: np.ndarray
    home: np.ndarray
    mean: np.ndarray
    volume: np.ndarray
    features: np.ndarray


def describe(survey: Survey, groups: np.ndarray) -> Pairs:
    """The pairs that are worth judging, once each object of `survey` is part of its group."""
    owners = groups[survey.crumbs["owner"].astype(int)]
    order = np.argsort(owners, kind="stable")
    crumbs = survey.crumbs.take(order)
    starts = np.searchsorted(owners[order], np.arange(len(groups) + 1))
    whole = _whole_moments(crumbs, starts)
    totals = as_matrix(survey.objects)
    objects = np.stack([np.bincount(groups, own, len(groups)) for own in totals.T], 1)

    contacts = _regroup(survey.contacts, groups, whole[:, 0])
    rivals = _rivalry(contacts, len(groups))
    worth = _worth_judging(contacts, rivals)
    contacts, rivals = take(contacts, worth), rivals[worth]
    sides = contacts["a"], contacts["b"]
    near = [_local_moments(crumbs, starts, own, contacts["place"]) for own in sides]
    columns = [*_of_contact(contacts), *rivals.T]
    for own in sides:
        columns += _of_object(objects[own], whole[own], contacts)
    far = [_about(whole[own], contacts["place"]) for own in sides]
    columns += _of_shapes(far[0], far[1], contacts, _FAR)
    for number, radius in enumerate(_RADII):
        columns += _of_shapes(near[0][:, number], near[1][:, number], contacts, radius)
    mean = _ratio(contacts["sum"].sum(1), contacts["area"].sum(1))
    features = np.stack(columns, 1).astype(np.float32)
    small, ends = whole[contacts["a"]], contacts["ends"].astype(np.int64)
    centre = small[:, 4:7] / small[:, :1]
    spread = small[:, 7::4].sum(1) / small[:, 0] - np.square(centre).sum(1)
    fragment = (objects[contacts["a"], 0] == 0) & (spread < _FRAGMENT**2)
    home = np.where(fragment[:, None], centre, contacts["place"])
    return Pairs(*sides, ends, home, mean, small[:, 0], features)


def _regroup(records: np.ndarray, groups: np.ndarray, volumes: np.ndarray) -> Rows:
    """Contacts between groups, from the smaller `a` to `b`. The strongest part gives the place."""
    rows = {name: records[name] for name in records.dtype.names or ()}
    a, b = (groups[rows[end].astype(int)] for end in "ab")
    swap = (volumes[a] > volumes[b]) | ((volumes[a] == volumes[b]) & (a > b))
    rows |= {"a": np.where(swap, b, a), "b": np.where(swap, a, b)}
    rows["normal"] = np.where(swap[:, None], -rows["normal"], rows["normal"])
    rows["ends"] = np.where(swap[:, None], rows["ends"][:, ::-1], rows["ends"])
    rows["place"] = rows["place"] / rows["pull"][:, None]
    apart = np.flatnonzero(a != b)
    rows = take(rows, apart[np.argsort(-rows["pull"][apart], kind="stable")])
    return fold(rows, ("a", "b"), dict.fromkeys(_ADDED, np.add) | {"peak": np.maximum})


def _rivalry(contacts: Rows, count: int) -> np.ndarray:
    """How a contact stands among all of each side's, by four measures of its strength."""
    mean = contacts["sum"].sum(1) / (contacts["area"].sum(1) + _AREA)
    owners, columns = np.append(contacts["a"], contacts["b"]), []
    for measure in (contacts["pull"], mean, contacts["peak"].max(1), contacts["gap"][:, :2].sum(1)):
        values = np.tile(measure, 2)
        order = np.lexsort([-values, owners])
        firsts, rank = np.searchsorted(owners[order], owners), np.argsort(order)
        ranked = np.append(values[order], 0)
        alone = np.bincount(owners, minlength=count)[owners] == 1
        rival = np.where(rank == firsts, ranked[firsts + 1] * ~alone, ranked[firsts])
        share = _ratio(values, np.bincount(owners, values, count)[owners])
        for own in (np.log1p(rank - firsts), _ratio(values, values + rival), np.sqrt(share)):
            columns += np.split(own, 2)
    return np.stack(columns, 1)


def _worth_judging(contacts: Rows, rivals: np.ndarray) -> np.ndarray:
    """Those with a hole in their membrane or across a gap, and each object's best two anyway."""
    across = (contacts["area"].sum(1) == 0) & (contacts["gap"].sum(1) > _LEAST_GAP)
    return np.asarray(across | (contacts["peak"].max(1) > _LEAST_PEAK) | (rivals[:, 0] < 1))


def _of_contact(contacts: Rows) -> list[np.ndarray]:
    area, sums, peak = contacts["area"], contacts["sum"], contacts["peak"]
    total = area.sum(1)
    above = contacts["histogram"][:, ::-1].cumsum(1)
    return [
        *(np.log1p(own / _AREA) for own in (area[:, 0], area[:, 1:].sum(1), *above.T)),
        *(np.log1p(own / _AREA) for own in (100 * contacts["pull"], *contacts["gap"].T)),
        *(_ratio(own, total) for own in (sums.sum(1), contacts["light"], *above.T[:-1])),
        _ratio(sums[:, 0], area[:, 0]),
        _ratio(sums[:, 1:].sum(1), area[:, 1:].sum(1)),
        _ratio(np.linalg.norm(contacts["normal"], axis=1), total),
        _ratio(np.abs(contacts["normal"][:, 0]), total),
        peak[:, 0],
        peak[:, 1:].max(1),
        total > 0,
    ]


def _of_object(objects: np.ndarray, whole: np.ndarray, contacts: Rows) -> list[np.ndarray]:
    """Its size and thickness, whether it leaves the block, and how much of it the contact is."""
    at_face, inner, inner_sum, surface = *objects.T[:3], objects[:, 3:].sum(1) + _AREA
    return [
        np.log1p(at_face / _AREA),
        at_face > 0,
        _ratio(inner_sum, inner),
        np.log(whole[:, 0] / surface),
        objects[:, 3] / surface,
        np.sqrt(contacts["area"].sum(1) / surface),
        whole[:, 3] / surface,
    ]


def _of_shapes(a: np.ndarray, b: np.ndarray, contacts: Rows, radius: float) -> list[np.ndarray]:
    """From each side's moments about the contact: whether it ends there, and where it points."""
    normal = _unit(contacts["normal"])
    columns, offsets, spreads, lights = (list[np.ndarray]() for _ in range(4))
    for own in (a, b):
        volume = own[:, 0] + 1
        offset, light = own[:, 4:7] / volume[:, None], own[:, 1] / volume
        spread = own[:, 7:].reshape(-1, 3, 3) / volume[:, None, None]
        spread = spread - offset[:, :, None] * offset[:, None] + 200 * np.eye(3)
        extent = np.trace(spread, axis1=1, axis2=2)
        spread, grain = spread / extent[:, None, None], own[:, 2] / volume - light**2
        distance = np.linalg.norm(offset, axis=1)
        columns += [np.log1p(volume / _VOLUME), np.log(extent), distance / np.sqrt(extent)]
        columns += [np.log1p(distance / radius), light, np.sqrt(grain.clip(0))]
        columns += [np.square(spread).sum((1, 2)), spread[:, 0, 0], np.abs(_unit(offset)[:, 0])]
        columns += [np.sqrt(contacts["pull"] / (contacts["pull"] + own[:, 3] + 1))]
        columns += [np.log1p(own[:, 3] / _AREA)]
        offsets, spreads, lights = [*offsets, offset], [*spreads, spread], [*lights, light]
    between, ways = _unit(offsets[1] - offsets[0]), [_unit(own) for own in offsets]
    columns += [(ways[0] * ways[1]).sum(1), (between * normal).sum(1), np.abs(between[:, 0])]
    columns += [(spreads[0] * spreads[1]).sum((1, 2)), np.abs(lights[0] - lights[1])]
    for spread in spreads:
        columns += [np.einsum("ni,nij,nj->n", way, spread, way) for way in (*ways, between, normal)]
    return columns


def _about(moments: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Moments about the origin, as moments about `places`."""
    volume, first = moments[:, :1], moments[:, 4:7]
    shifted = first - volume * places
    second = shifted[:, :, None] * places[:, None] + places[:, :, None] * first[:, None]
    return np.hstack([moments[:, :4], shifted, moments[:, 7:] - second.reshape(-1, 9)])


def _ratio(part: np.ndarray, whole: np.ndarray) -> np.ndarray:
    return np.asarray(part / np.maximum(whole, 1e-9))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return _ratio(vectors, np.linalg.norm(vectors, axis=1, keepdims=True))


@kernel
def _whole_moments(crumbs: np.ndarray, starts: np.ndarray) -> np.ndarray:
    moments = np.zeros((len(starts) - 1, _MOMENTS))
    for group in range(len(moments)):
        for crumb in crumbs[starts[group] : starts[group + 1]]:
            _add(moments[group], crumb, (crumb.place[0], crumb.place[1], crumb.place[2]), 1.0)
    return moments


@kernel
def _local_moments(
    crumbs: np.ndarray, starts: np.ndarray, groups: np.ndarray, places: np.ndarray
) -> np.ndarray:
    """The (pair, radius, moment) of each of `groups` about its place, fading out at the radius."""
    moments = np.zeros((len(groups), len(_RADII), _MOMENTS))
    depths = np.array([crumb.place[0] for crumb in crumbs])
    for pair, group in enumerate(groups):
        (z, y, x), first = places[pair], starts[group]
        own = depths[first : starts[group + 1]]
        low, high = np.searchsorted(own, z - _RADII[-1]), np.searchsorted(own, z + _RADII[-1])
        for crumb in crumbs[first + low : first + high]:
            offset = crumb.place[0] - z, crumb.place[1] - y, crumb.place[2] - x
            squared = offset[0] ** 2 + offset[1] ** 2 + offset[2] ** 2
            for number in range(len(_RADII) - 1, -1, -1):
                weight = 1 - squared / _RADII[number] ** 2
                if weight <= 0:
                    break
                _add(moments[pair, number], crumb, offset, weight)
    return moments


@kernel
def _add(moments: np.ndarray, crumb: np.recarray, offset: tuple[float, ...], weight: float) -> None:
    volume = weight * crumb.volume
    moments[0] += volume
    moments[1] += weight * crumb.light
    moments[2] += weight * crumb.light_squared
    moments[3] += weight * crumb.leak
    for i in range(3):
        moments[4 + i] += volume * offset[i]
        for j in range(3):
            moments[7 + 3 * i + j] += volume * offset[i] * offset[j]
