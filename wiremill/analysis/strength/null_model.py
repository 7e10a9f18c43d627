"""The null model of connection strength, after Shapson-Coe et al. 2021.

Each axon is wired at random among its possible sites, and its strongest connections are compared.
"""

from collections import Counter
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from wiremill.analysis.significance import LEVEL, rank_p
from wiremill.analysis.strength.statistic import at_least, compare_histograms
from wiremill.synapses.consolidation import connections, merge_nearby
from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import Rows, group_starts, take

_AXONS = {"id": "u8", "synapses": "i8", "partner_id": "u8", "strongest": "i8"}
_AXONS |= {"expected": "f8", "p": "f8"}
_FEW_SITES = 3
_BATCH = 500_000  # synapses of an axon's wirings that are drawn at once
_REDRAWS = 20


def shuffle_synapses(
    sites: Rows, resolution: Resolution, *, merge_distance: float, shuffles: int, seed: int
) -> tuple[Rows, dict[str, Any]]:
    """A row for each axon with two synapses or more, and the summary; from `possible_sites`.

    In each shuffle, each synapse moves to one of its own sites. Its real one is among them, so
    under the null the real wiring is just one more shuffle, however few sites were tried.
    """
    sites = take(sites, np.lexsort([sites[key] for key in ("number", "synapse", "axon")]))
    firsts = group_starts(sites["axon"], sites["synapse"])
    counts, real = np.diff(firsts, append=len(sites["axon"])), sites["number"][firsts] == 0
    firsts, counts = firsts[real], counts[real]
    rows, choices, tallies = [], [], Counter[tuple[int, int]]()
    for synapses in np.split(np.arange(len(firsts)), group_starts(sites["axon"][firsts])):
        if len(synapses) < 2:
            continue
        axon = int(sites["axon"][firsts[synapses[0]]])
        rng, batch = np.random.default_rng([seed, axon, 1]), max(_BATCH // len(synapses), 1)
        draw = partial(
            _draw, sites, firsts[synapses], counts[synapses], merge_distance, resolution, rng
        )
        drawn = (draw(min(batch, shuffles - done)) for done in range(0, shuffles, batch))
        best = (_strongest(sites, wirings) for wirings in chain([firsts[synapses][None]], drawn))
        partners, strengths = map(np.concatenate, zip(*best, strict=True))
        found, null = strengths[0], strengths[1:]
        rows.append((axon, len(synapses), partners[0], found, null.mean(), rank_p(found, null)))
        choices += counts[synapses].tolist()
        tallies.update(enumerate(strengths.tolist()))
    histograms = np.zeros((1 + shuffles, max((n for _, n in tallies), default=1)), np.int64)
    for (wiring, strength), axons in tallies.items():
        histograms[wiring, strength - 1] = axons
    table = np.array(rows, list(_AXONS.items()))
    return {key: table[key] for key in _AXONS}, _summary(histograms, choices) | {"seed": seed}


def _draw(
    sites: Rows,
    firsts: np.ndarray,
    counts: np.ndarray,
    merge_distance: float,
    resolution: Resolution,
    rng: np.random.Generator,
    shuffles: int,
) -> np.ndarray:
    """(shuffles, n) indices of `sites`, for n synapses that have `counts` sites from `firsts` on.

    No two real synapses are so close that the run would merge them, so such ones are drawn again.
    Any that are left count apart, which can only make the test more cautious.
    """
    wirings = firsts + rng.integers(counts, size=(shuffles, len(firsts)))
    rows = np.arange(shuffles)
    for _ in range(_REDRAWS):
        merged = merge_nearby(_synapses(sites, wirings[rows]), merge_distance, resolution)
        crowded = np.ones((len(rows), len(firsts)), bool)
        crowded.flat[merged["id"][merged["clefts"] == 1]] = False
        row, synapse = crowded.nonzero()
        wirings[rows[row], synapse] = firsts[synapse] + rng.integers(counts[synapse])
        if not len(rows := rows[crowded.any(1)]):
            break
    return wirings


def _synapses(sites: Rows, wirings: np.ndarray) -> Rows:
    """A table in which each row of indices of `sites` is an axon of its own."""
    chosen = wirings.ravel()
    rows = dict(zip("zyx", sites["place"][chosen].T, strict=True))
    rows |= {"pre_id": np.indices(wirings.shape)[0].ravel(), "post_id": sites["partner"][chosen]}
    return rows | {"id": np.arange(len(chosen)), "size": np.ones(len(chosen), int)}


def _strongest(sites: Rows, wirings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The partner with the most synapses, and their number, in each row of indices of `sites`."""
    pairs = connections(_synapses(sites, wirings))
    pairs = take(pairs, np.lexsort([-pairs["weight"], pairs["pre_id"]]))
    best = group_starts(pairs["pre_id"])
    return pairs["post_id"][best], pairs["weight"][best]


def _summary(histograms: np.ndarray, choices: list[int]) -> dict[str, Any]:
    strength, statistic, p = compare_histograms(histograms[0], histograms[1:])
    tails = at_least(histograms)
    return {
        "axons": int(tails[0, 0]),
        "synapses": len(choices),
        "sites_per_synapse": float(np.median(choices or 0)),
        "shuffles": len(tails) - 1,
        "observed": tails[0].tolist(),
        "expected": tails[1:].mean(0).tolist(),
        "range": np.quantile(tails[1:], [LEVEL / 2, 1 - LEVEL / 2], axis=0).T.tolist(),
        "strength": strength,
        "statistic": statistic,
        "p": p if choices else None,
    }


def statement(result: dict[str, Any]) -> list[str]:
    """What the summary shows, in sentences without their full stops."""
    if not result["axons"]:
        return [
            "connection strength was not tested, as no axon has two synapses onto dendrites or "
            "somata; check the semantic layer if that is unexpected"
        ]
    strength, p = result["strength"], f"p = {result['p']:.2g}"
    if result["p"] < LEVEL:
        lines = [
            f"connections are stronger than the axons' paths explain ({p}): "
            f"{result['observed'][strength - 1]:,} of {result['axons']:,} axons make {strength} or "
            f"more synapses onto one cell, against {result['expected'][strength - 1]:,.1f} if "
            "their synapses lay at random along them"
        ]
    else:
        lines = [
            "the axons' strongest connections are not clearly stronger than if their synapses lay "
            f"at random along them ({p}; {result['axons']:,} tested)"
        ]
    if result["sites_per_synapse"] < _FEW_SITES:
        lines.append("most synapses had hardly any other possible site, so that test is weak")
    return lines
