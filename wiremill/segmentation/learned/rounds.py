"""Join the objects of a block in rounds, the surest first."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from wiremill.segmentation.learned.block_statistics import BlockStatistics
from wiremill.segmentation.learned.features import Pairs, describe
from wiremill.segmentation.settings import Learned
from wiremill.volumes.rows import components

_BARS = (0.95, 0.9, 0.8, 0.7, 0.6, 0, 0, 0)  # each round's, where it is above the final one


class Round(NamedTuple):
    """A round's `pairs`, which of them `joined`, and each object's group `before` and `after`."""

    pairs: Pairs
    probability: np.ndarray
    joined: np.ndarray
    before: np.ndarray
    after: np.ndarray


def rounds(
    statistics: BlockStatistics, classify: Callable[[np.ndarray], np.ndarray], least: float
) -> Iterator[Round]:
    """In a round, a group joins at most one larger group: the likeliest, if that passes the bar.

    So a spine gets one parent. A second one would then have to pass as that parent's continuation.
    The last round joins nothing, and has the probabilities of what stays apart.
    """
    groups = np.arange(len(statistics.objects))
    for bar in (*_BARS, 1):
        pairs = describe(statistics, groups)
        probability = classify(pairs.features)
        order = np.argsort(-probability, kind="stable")
        best = order[np.unique(pairs.small[order], return_index=True)[1]]
        joined = np.zeros(len(order), bool)
        joined[best] = probability[best] > max(bar, least)
        after = components(len(groups), pairs.small[joined], pairs.large[joined])[groups]
        yield Round(pairs, probability, joined, groups, after)
        if not (probability > least).any():
            return
        groups = after


def joined(statistics: BlockStatistics, classify: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each object's group in the end, with the usual bar. Background stays 0."""
    *_, last = rounds(statistics, classify, Learned().probability)
    return last.after
