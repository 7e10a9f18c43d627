"""The watershed over an octree, as functions from tables to tables.

A node passes on a remainder of two tables, placed as in `octree.reach`:

- `pieces`: parts of unfinished supervoxels. `id`, the name that bonds and leaves know it by; the
  `lowest` id that it has taken in; `size`, as the waiting edges must see it; `voxels`; and a reach.
  The two counts are exact only below `min_size` and `dust_size`, which is all that matters.
- `bonds`: edges `a`-`b` between pieces, with `weight` and `number`. They wait for step 3, or have
  the weight `LINK` and belong to step 2.
"""

from dataclasses import dataclass

import numpy as np

from wiremill.segmentation import pairs, weights
from wiremill.segmentation.jit import number_sets, relabel, unite_all
from wiremill.segmentation.octree.leaf import CHANNELS, Leaf, face
from wiremill.segmentation.octree.reach import CELL, REACH_PARTS, number_at, pinned
from wiremill.segmentation.settings import Rules
from wiremill.segmentation.watershed import basins
from wiremill.segmentation.watershed.size_step import join_small
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows, Tables, concatenate, fold, take

_PIECE_PARTS = {"lowest": np.minimum, "size": np.add, "voxels": np.add, **REACH_PARTS}


@dataclass(frozen=True)
class ChunkWatershed:
    """A chunk's supervoxels are `ids[labels]`, but the `remainder`'s pieces may yet change.

    `near` and `far` list the live edges through each face, in the order that the neighbour does.
    """

    labels: np.ndarray
    ids: np.ndarray
    remainder: Tables
    near: list[Rows]
    far: list[Rows]


def of_chunk(
    levels: np.ndarray,
    beyond: tuple[np.ndarray, ...],
    leaf: Leaf,
    rules: Rules,
    out: np.ndarray | None = None,
) -> ChunkWatershed:
    """The watershed of one chunk, as far as it can be known there (Lu et al. 2021).

    The affinities' `levels` are (3, z, y, x). `beyond` has the levels that leave the three far
    faces, 0 at the volume's end. The labels go to `out`, (z, y, x) uint32, if that is given.
    """
    low = weights.highest_level(weights.weight(rules.low), levels.dtype)
    high = max(low, weights.highest_level(max(weights.weight(rules.high) - 1, 0), levels.dtype))
    inner = tuple(leaf.near_open(channel) for channel in CHANNELS)
    labels, links, first, sizes = basins.find_basins(levels, beyond, inner, low, high, out)

    near, far = [], []
    for channel in CHANNELS:
        edges = face(levels[channel], channel, 0).ravel()
        places = np.flatnonzero((edges > low) & inner[channel])
        near.append(_crossing(labels, links, channel, 0, places))
        near[-1]["weight"] = weights.to_weights(edges[places])
        near[-1]["number"] = leaf.near_edge_numbers(channel, places)
        far.append(_crossing(labels, links, channel, -1, np.flatnonzero(beyond[channel] > low)))
    del links

    frozen = np.zeros(len(sizes), bool)
    for crossing in (*near, *far):
        frozen[crossing["id"]] = True
    edges = pairs.strongest_first(labels, levels, sizes < rules.min_size, low)
    bonds = {name: edges[name] for name in ("a", "b", "voxel", "grade")}
    ids = np.append(np.uint64(0), leaf.voxel_numbers(first[1:]) + np.uint64(1))
    voxels = sizes.astype(np.int64)
    pieces = {"lowest": ids, "size": voxels, "voxels": voxels}
    unlinked = np.arange(len(ids), dtype=np.uint32)
    sets, merged, bonds = _join_small_pieces(pieces, unlinked, frozen, bonds, rules)

    # What touches a face, or has a bond that waits, goes on to the octree under its id so far.
    ids, touched = merged["id"], np.zeros((2, len(merged["id"]), 3), bool)
    for side, crossings in enumerate((near, far)):
        for channel, crossing in enumerate(crossings):
            touched[side, sets[crossing["id"]], 2 - channel] = True
            crossing["id"] = ids[sets[crossing["id"]]]
    unfinished = merged.pop("unfinished")
    pieces = take(merged, unfinished) | leaf.reach(*touched[:, unfinished])
    level, channels = np.divmod(bonds["grade"], np.uint32(4))
    bonds = {
        "a": ids[bonds["a"]],
        "b": ids[bonds["b"]],
        "weight": weights.to_weights(level.astype(levels.dtype)),
        "number": leaf.edge_numbers(bonds["voxel"], channels),
    }
    ids, without_dust = np.unique(ids, return_inverse=True)
    labels = relabel(labels, without_dust.astype(np.uint32)[sets], labels)
    return ChunkWatershed(labels, ids, {"pieces": pieces, "bonds": bonds}, near, far)


def sew(near: Rows, far: Rows) -> Rows:
    """The strongest bond between each pair of pieces, from the two sides of one face."""
    weight = np.where(near["link"] | far["link"], weights.LINK, near["weight"])
    seams = {"a": near["id"], "b": far["id"], "weight": weight, "number": near["number"]}
    return fold(take(seams, _strongest_first(seams)), ("a", "b"), {})


def merge(given: Tables, node: Box, leaves: Grid, rules: Rules) -> tuple[Tables, Rows]:
    """Join the pieces that `node` can. Returns the remainder, and each `id` that changed `to` what.

    A pinned piece keeps its id, and lends it to those that join it. If several are in one basin,
    the others stay as echoes that are linked to the first.
    """
    pieces = fold(given.pop("pieces"), ("id",), _PIECE_PARTS)
    ids, frozen, bonds = pieces["id"], pinned(pieces, node), given.pop("bonds")
    seen = np.isin(bonds["a"], ids) & np.isin(bonds["b"], ids)
    unseen, bonds = take(bonds, ~seen), take(bonds, seen)
    for end in "ab":
        bonds[end] = np.searchsorted(ids, bonds[end]).astype(np.uint32)
    parent, linked = np.arange(len(ids), dtype=np.uint32), bonds["weight"] == weights.LINK
    unite_all(parent, bonds["a"][linked], bonds["b"][linked])
    bonds = take(bonds, ~linked)
    bonds = take(bonds, _strongest_first(bonds))

    low, high = np.maximum(pieces["low"], node.start), np.minimum(pieces["high"], node.stop)
    inside = pieces | {"low": low.astype(CELL), "high": high.astype(CELL)}
    sets, merged, bonds = _join_small_pieces(inside, parent, frozen, bonds, rules)

    # The first pinned piece of a set is its head, and names it.
    pins = np.flatnonzero(frozen)
    held, firsts = np.unique(sets[pins], return_index=True)
    heads, others = pins[firsts], np.delete(pins, firsts)
    merged["id"][held] = ids[heads]
    for name, way in REACH_PARTS.items():
        merged[name][held] = way(merged[name][held], pieces[name][heads])
    names, unfinished = merged["id"], merged.pop("unfinished")
    echoes = echo(take(merged, sets[others]), rules)
    echoes |= {name: pieces[name][others] for name in ("id", *REACH_PARTS)}
    places = np.ravel_multi_index(tuple((low[others] * leaves.chunk).T), leaves.bounds.shape)
    links = {"a": ids[others], "b": names[sets[others]], "number": number_at(places)}
    links["weight"] = np.full(len(others), weights.LINK)
    bonds |= {end: names[bonds[end]] for end in "ab"}
    remainder = {
        "pieces": concatenate([take(merged, unfinished), echoes]),
        "bonds": concatenate([bonds, links, unseen]),
    }
    return remainder, take({"id": ids, "to": names[sets]}, ~frozen & (ids != names[sets]))


def echo(pieces: Rows, rules: Rules) -> Rows:
    """Copies of `pieces` that only say whether each is big, so that adding them does no harm."""
    limits = {"size": rules.min_size, "voxels": rules.dust_size}
    return pieces | {name: (pieces[name] >= enough) * enough for name, enough in limits.items()}


def _join_small_pieces(
    pieces: Rows, parent: np.ndarray, frozen: np.ndarray, bonds: Rows, rules: Rules
) -> tuple[np.ndarray, Rows, Rows]:
    """The size step on `pieces`, which the forest `parent` links into basins; `bonds` index them.

    Returns each piece's set; the sets as pieces, with whether they are `unfinished`, and the `id` 0
    for dust; and the bonds that wait, which index the sets.
    """
    basin = parent.copy()
    firsts = number_sets(basin)
    size, waiting = np.zeros(len(parent), np.int64), np.zeros(len(parent), bool)
    np.add.at(size, firsts[basin], pieces["size"])
    waiting[firsts[basin[frozen]]] = True
    bonds = take(bonds, join_small(parent, size, waiting, bonds["a"], bonds["b"], rules.min_size))

    sets, roots = parent, number_sets(parent)
    merged = {"size": np.minimum(size[roots], rules.min_size), "voxels": np.zeros_like(size[roots])}
    merged |= {name: pieces[name][roots] for name in ("lowest", *REACH_PARTS) if name in pieces}
    for name in merged.keys() - {"size"}:
        _PIECE_PARTS[name].at(merged[name], sets, pieces[name])
    merged["voxels"] = np.minimum(merged["voxels"], rules.dust_size)
    unfinished = np.zeros(len(roots), bool)
    for end in "ab":
        bonds[end] = sets[bonds[end]]
        unfinished[bonds[end]] = True
    unfinished[sets[frozen]] = True
    ids = merged["lowest"] * (unfinished | (merged["voxels"] == rules.dust_size))
    return sets, merged | {"id": ids, "unfinished": unfinished}, bonds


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
