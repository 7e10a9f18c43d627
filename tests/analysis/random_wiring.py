"""Synapses at random where axons touch dendrites, and strong connections planted among them."""

import numpy as np

from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.tables import points

_TRIES = 200


def contacts(cells: np.ndarray, is_dendrite: np.ndarray, resolution: Resolution) -> Rows:
    """Each face between a voxel of an axon and one of a dendrite, in the (z, y, x) `cells`.

    Rows have `pre_id` and `post_id`, those voxels as `pre_x` and so on, and the `area` in nm².
    """
    dendritic, found = is_dendrite[cells], []
    for axis, step in enumerate(np.eye(3, dtype=int)):
        lower = np.argwhere(np.diff(dendritic, axis=axis))
        rising = ~dendritic[tuple(lower.T)][:, None]
        rows = {"area": np.full(len(lower), np.prod(resolution) / resolution[axis])}
        for side, voxels in (("pre", lower + step * ~rising), ("post", lower + step * rising)):
            rows[f"{side}_id"] = cells[tuple(voxels.T)]
            rows |= {f"{side}_{name}": at for name, at in zip("zyx", voxels.T, strict=True)}
        found.append(rows)
    return concatenate(found)


def wire(faces: Rows, count: int, rng: np.random.Generator) -> Rows:
    """`count` clefts on the `contacts`, evenly by area."""
    chances = faces["area"] / faces["area"].sum()
    rows = take(faces, rng.choice(len(chances), count, p=chances))
    return rows | {axis: rows[f"pre_{axis}"] for axis in "xyz"}


def plant(
    faces: Rows, pairs: int, strength: int, spacing: np.ndarray, rng: np.random.Generator
) -> Rows:
    """`strength` clefts each for `pairs` of axon and dendrite, with no axon in two of them.

    A pair's clefts lie at least `spacing` apart, which is z, y, x in voxels. The axons are those
    with the most contact, and each gets the dendrite that it touches least among those with room.
    """
    planted: list[Rows] = []
    for axon in np.argsort(-np.bincount(faces["pre_id"], faces["area"])):
        of_axon = take(faces, faces["pre_id"] == axon)
        partners, counts = np.unique(of_axon["post_id"], return_counts=True)
        for partner in partners[np.argsort(counts)]:
            tried = wire(take(of_axon, of_axon["post_id"] == partner), _TRIES, rng)
            if len(chosen := _spread(points(tried) / spacing)) >= strength:
                planted.append(take(tried, chosen[:strength]))
                break
        if len(planted) == pairs:
            return concatenate(planted)
    raise ValueError(f"the tissue has room for only {len(planted)} such connections")


def _spread(places: np.ndarray) -> np.ndarray:
    """The indices of the (n, 3) `places` that are over 1 from all those taken before."""
    taken, free = [], np.ones(len(places), bool)
    while free.any():
        taken.append(free.argmax())
        free &= np.linalg.norm(places - places[taken[-1]], axis=1) > 1
    return np.array(taken)
