"""The watershed over an octree, as functions from tables to tables.

A node passes up a `Remainder` of four tables:

- `pieces`: unfinished supervoxels. `id`; `size`, as the waiting edges must see it; `voxels`; and
  `ceiling`, the level at which the last face that the piece reaches through will close.
- `bonds`: edges `a`-`b` between pieces that wait for step 3, with `weight` and `number`.
- `seams`: the same for edges through faces that are still open, with the face's `level`. Their ends
  are the ids that the leaves gave.
- `aliases`: for each such leaf `id`, the piece it has become (`to`), and its own `ceiling`.
"""

from dataclasses import dataclass

import numpy as np

from wiremill.segmentation import pairs, weights
from wiremill.segmentation.jit import number_sets, relabel, unite_all
from wiremill.segmentation.octree.leaf import CHANNELS, Leaf, face
from wiremill.segmentation.settings import Rules
from wiremill.segmentation.watershed import basins
from wiremill.segmentation.watershed.size_step import join_small
from wiremill.volumes.rows import Rows, concatenate, fold, lookup, take

Remainder = dict[str, Rows]
_LINK = np.uint32(2 * weights.ONE)  # the weight of a seam that belongs to step 2


@dataclass(frozen=True)
class FloodedLeaf:
    """`ids[labels]` is the chunk's supervoxels, except for the `remainder`'s pieces.

    `near` and `far` list the live edges through each face, in the order that the neighbour does.
    """

    labels: np.ndarray
    ids: np.ndarray
    remainder: Remainder
    near: list[Rows]
    far: list[Rows]


def flood(
    levels: np.ndarray,
    beyond: tuple[np.ndarray, ...],
    leaf: Leaf,
    rules: Rules,
    out: np.ndarray | None = None,
) -> FloodedLeaf:
    """The watershed of one chunk, as far as it can be known there (Lu et al. 2021).

    `levels`, `beyond` and `out` are as for `find_basins`; `beyond` is 0 at the volume's end.
    """
    low = weights.highest_level(weights.weight(rules.low), levels.dtype)
    high = max(low, weights.highest_level(max(weights.weight(rules.high) - 1, 0), levels.dtype))
    inner = tuple(leaf.near_level(channel) > 0 for channel in CHANNELS)
    labels, links, first, sizes = basins.find_basins(levels, beyond, inner, low, high, out)

    ceiling, near, far = np.zeros(len(sizes), np.uint8), [], []
    for channel in CHANNELS:
        edges = face(levels[channel], channel, 0).ravel()
        places = np.flatnonzero((edges > low) & inner[channel])
        near.append(_crossing(labels, links, channel, 0, places))
        near[-1]["weight"] = weights.to_weights(edges[places])
        near[-1]["number"] = leaf.near_edge_numbers(channel, places)
        far.append(_crossing(labels, links, channel, -1, np.flatnonzero(beyond[channel] > low)))
        np.maximum.at(ceiling, near[-1]["id"], np.uint8(leaf.near_level(channel)))
        np.maximum.at(ceiling, far[-1]["id"], np.uint8(leaf.far_level(channel)))
    del links

    voxels = sizes.astype(np.int64)
    ids = np.append(np.uint64(0), leaf.voxel_numbers(first[1:]) + np.uint64(1))
    pieces = {"id": ids, "size": voxels.copy(), "voxels": voxels, "ceiling": ceiling}
    edges = pairs.strongest_first(labels, levels, sizes < rules.min_size, low)
    bonds = {name: edges[name] for name in ("a", "b", "voxel", "grade")}
    sets, ids, remainder = _settle(pieces, np.arange(len(ids), dtype=np.uint32), bonds, 0, rules)

    waiting = remainder["bonds"]
    level, channels = np.divmod(waiting.pop("grade"), np.uint32(4))
    waiting["weight"] = weights.to_weights(level.astype(levels.dtype))
    waiting["number"] = leaf.edge_numbers(waiting.pop("voxel"), channels)
    reaching = take(remainder["pieces"], remainder["pieces"]["ceiling"] > 0)
    remainder["aliases"] = {
        "id": reaching["id"],
        "to": reaching["id"],
        "ceiling": reaching["ceiling"],
    }
    for crossing in (*near, *far):
        crossing["id"] = ids[sets[crossing["id"]]]
    ids, without_dust = np.unique(ids, return_inverse=True)
    return FloodedLeaf(
        relabel(labels, without_dust.astype(np.uint32)[sets], labels), ids, remainder, near, far
    )


def sew(near: Rows, far: Rows, level: int) -> Rows:
    """The strongest seam between each pair of pieces, from the two sides of one face."""
    weight = np.where(near["link"] | far["link"], _LINK, near["weight"])
    seams = {"a": near["id"], "b": far["id"], "weight": weight, "number": near["number"]}
    seams = fold(take(seams, _strongest_first(seams)), ("a", "b"), {})
    return seams | {"level": np.full(len(seams["a"]), level, np.uint8)}


def merge(children: list[Remainder], level: int, rules: Rules) -> tuple[Remainder, Rows]:
    """Close the faces between `children`. Returns what is left, and the ids that changed (`to`)."""
    whole = {name: concatenate(child[name] for child in children) for name in children[0]}
    pieces = take(whole["pieces"], np.argsort(whole["pieces"]["id"]))
    aliases = take(whole["aliases"], np.argsort(whole["aliases"]["id"]))
    due = take(whole["seams"], whole["seams"]["level"] == level)
    for end in "ab":
        due[end] = lookup(aliases["id"], aliases["to"], due[end])
    bonds = concatenate([whole["bonds"], due])
    for end in "ab":
        bonds[end] = np.searchsorted(pieces["id"], bonds[end]).astype(np.uint32)

    parent = np.arange(len(pieces["id"]), dtype=np.uint32)
    linked = bonds["weight"] == _LINK
    unite_all(parent, bonds["a"][linked], bonds["b"][linked])
    bonds = take(bonds, ~linked)
    sets, ids, remainder = _settle(
        pieces, parent, take(bonds, _strongest_first(bonds)), level, rules
    )

    renames = take({"id": pieces["id"], "to": ids[sets]}, pieces["id"] != ids[sets])
    aliases = take(aliases, aliases["ceiling"] > level)
    remainder["aliases"] = aliases | {"to": lookup(renames["id"], renames["to"], aliases["to"])}
    remainder["seams"] = take(whole["seams"], whole["seams"]["level"] > level)
    return remainder, renames


def _settle(
    pieces: Rows, parent: np.ndarray, bonds: Rows, level: int, rules: Rules
) -> tuple[np.ndarray, np.ndarray, Remainder]:
    """Step 3 on `pieces`, sorted by id and linked as in `parent`; `bonds` index them.

    Returns each piece's set, each set's id (0 for dust), and the pieces and bonds that are left.
    """
    basin = parent.copy()
    firsts = number_sets(basin)
    size, frozen = np.zeros(len(parent), np.int64), np.zeros(len(parent), bool)
    np.add.at(size, firsts[basin], pieces["size"])
    frozen[firsts[basin[pieces["ceiling"] > level]]] = True
    bonds = take(bonds, join_small(parent, size, frozen, bonds["a"], bonds["b"], rules.min_size))

    sets, roots = parent, number_sets(parent)
    merged = {"id": pieces["id"][roots], "size": size[roots]}
    for name, way in (("voxels", np.add), ("ceiling", np.maximum)):
        merged[name] = np.zeros(len(roots), pieces[name].dtype)
        way.at(merged[name], sets, pieces[name])
    unfinished = merged["ceiling"] > level
    for end in "ab":
        unfinished[sets[bonds[end]]] = True
        bonds[end] = merged["id"][sets[bonds[end]]]
    ids = merged["id"] * (unfinished | (merged["voxels"] >= rules.dust_size))
    return sets, ids, {"pieces": take(merged, unfinished), "bonds": bonds}


def _crossing(
    labels: np.ndarray, links: np.ndarray, channel: int, side: int, places: np.ndarray
) -> Rows:
    """This side's ends of the edges at `places` in a face, and whether they choose to link."""
    way = (basins.ON_X if side else basins.BACK_X) << channel
    return {
        "id": face(labels, channel, side).ravel()[places],
        "link": face(links, channel, side).ravel()[places] & way != 0,
    }


def _strongest_first(edges: Rows) -> np.ndarray:
    return np.lexsort([edges["number"], ~edges["weight"]])
