"""The definition in docs/reference/segmentation.md, on the whole volume, in plain Python."""

import math
from collections import Counter
from fractions import Fraction

import numpy as np

SOMA, AXON, DENDRITE, GLIA = 1, 2, 3, 4
FORBIDDEN = [{GLIA, SOMA}, {GLIA, AXON}, {GLIA, DENDRITE}, {AXON, DENDRITE}, {AXON, SOMA}]


def weight(affinity):
    return math.floor(float(np.float32(affinity)) * 2**24)


def edges_of(affinities):
    """(weight, number, voxel, voxel before), strongest first."""
    if affinities.dtype == np.uint8:
        affinities = affinities.astype(np.float32) / np.float32(255)
    _, _, height, width = affinities.shape
    edges = []
    for (channel, z, y, x), affinity in np.ndenumerate(affinities):
        if (x, y, z)[channel] > 0:
            voxel = (z * height + y) * width + x
            before = voxel - (1, width, width * height)[channel]
            edges.append((weight(affinity), 3 * voxel + channel, voxel, before))
    return sorted(edges, key=lambda edge: (-edge[0], edge[1]))


def supervoxels(affinities, low, high, min_size, dust_size):
    live = [edge for edge in edges_of(affinities) if edge[0] > weight(low)]
    cluster = {voxel: {voxel} for edge in live for voxel in edge[2:]}

    def join(a, b):
        small, large = sorted((cluster[a], cluster[b]), key=len)
        if small is not large:
            large |= small
            cluster.update(dict.fromkeys(small, large))

    seen = set()
    for strength, _, a, b in live:
        if strength >= weight(high) or a not in seen or b not in seen:
            join(a, b)
        seen |= {a, b}
    for _, _, a, b in live:
        if min(len(cluster[a]), len(cluster[b])) < min_size:
            join(a, b)
    ids = np.zeros(affinities[0].size, np.uint64)
    for members in {id(members): members for members in cluster.values()}.values():
        if len(members) >= dust_size:
            ids[list(members)] = min(members) + 1
    return ids.reshape(affinities.shape[1:])


def region_graph(affinities, ids):
    """(sum, count, lowest number) by pair of ids."""
    flat, contacts = ids.ravel().tolist(), {}
    for strength, number, a, b in edges_of(affinities):
        if flat[a] != flat[b] and flat[a] and flat[b]:
            _add(contacts, flat[a], flat[b], (strength, 1, number))
    return contacts


def _add(contacts, a, b, contact):
    total, count, number = contacts.get((min(a, b), max(a, b)), (0, 0, math.inf))
    contacts[min(a, b), max(a, b)] = total + contact[0], count + contact[1], min(number, contact[2])


def segments(
    affinities,
    ids,
    threshold,
    size=None,
    semantic=None,
    classes=None,
    points=(),
    joins=(),
    verdicts=(),
):
    """The segmentation, the merges and the refusals. `size` and `semantic` are the spec's keys.

    `joins` are the learned ones, as pairs of supervoxels, the last to be joined first.
    `verdicts` are flood filling's: a pair, an affinity and the number of an edge.
    """
    contacts, ranks = region_graph(affinities, ids), {}
    for pair, affinity, number in verdicts:
        _add(contacts, *pair, (weight(affinity) << 24, 1 << 24, number))
    for rank, pair in enumerate(joins, 1):
        _add(contacts, *pair, (0, 0, 2**64 - 1))
        ranks[min(pair), max(pair)] = rank

    def priority(pair):
        total, count, number = contacts[pair]
        above = total > weight(threshold) * count
        return (Fraction(total, count), -number) if above else (-1, ranks.get(pair, 0))

    members = {int(i): {int(i)} for i in np.unique(ids) if i}
    kinds = np.zeros(ids.shape, int) if classes is None else classes
    votes = {i: Counter(kinds[ids == i].tolist()) for i in members}
    held = {i: {tuple(p) for p in points if ids[tuple(p)] == i} for i in members}

    def class_of(i):
        total = votes[i].total()
        sure = [
            k for k, n in votes[i].items() if k and n >= Fraction(str(semantic["share"])) * total
        ]
        return sure[0] if sure and total >= semantic["voxels"] else None

    def objection(a, b, mean):
        counts = len(members[a]), len(members[b])
        large = size and min(counts) > size["both"] and max(counts) > size["one"]
        if large and mean < weight(size["below"]):
            return "size"
        clash = semantic and {class_of(a), class_of(b)} in FORBIDDEN
        if clash and mean < weight(semantic["below"]):
            return "semantic"
        return "somata" if held[a] and held[b] and held[a] != held[b] else None

    merges, refusals = [], []
    while contacts:
        a, b = max(contacts, key=priority)
        if priority((a, b)) == (-1, 0):
            break
        contact, _ = contacts.pop((a, b)), ranks.pop((a, b), 0)
        mean = Fraction(contact[0], max(contact[1], 1))
        if reason := objection(a, b, mean):
            refusals.append((a, b, *contact, reason))
            continue
        merges.append((a, b, *contact))
        members[a] |= members.pop(b)
        votes[a] += votes.pop(b)
        held[a] |= held.pop(b)
        for pair in [pair for pair in contacts if b in pair]:
            _add(contacts, a, sum(pair) - b, contacts.pop(pair))
            moved = tuple(sorted((a, sum(pair) - b)))
            ranks[moved] = max(ranks.get(moved, 0), ranks.pop(pair, 0))
    result = np.zeros_like(ids)
    for i, group in members.items():
        result[np.isin(ids, list(group))] = i
    return result, sorted(merges), sorted(refusals)
