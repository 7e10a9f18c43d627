"""The test statistic: the excess of axons whose strongest connection has many synapses."""

import numpy as np
from scipy.special import kl_div

from wiremill.analysis.significance import rank_p


def at_least(histograms: np.ndarray) -> np.ndarray:
    """From counts of axons by their strongest connection, the counts with that strength or more."""
    return np.asarray(histograms[..., ::-1].cumsum(-1)[..., ::-1])


def excess(histograms: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """For each strength from 1, the evidence of too many axons that reach it.

    `histograms` is (…, strengths) and `expected` is (strengths,), in axons. The evidence is
    Poisson's log likelihood ratio, and 0 for too few. The chi-squared test of Shapson-Coe et al.
    2021 would count a lack of strong connections too, and fails for the rare ones that matter.
    """
    found, usual = at_least(histograms), at_least(expected)
    return np.where(found > usual, kl_div(found, usual), 0)


def compare_histograms(observed: np.ndarray, null: np.ndarray) -> tuple[int, float, float]:
    """The strength with the greatest `excess`, that excess, and its one-sided p.

    `observed` is (strengths,), and `null` is (draws, strengths). Each draw chooses its own best
    strength, so p allows for that choice. The expectation is the mean of all, the observed among
    them, which treats them alike and is never 0 where an axon is.
    """
    histograms = np.vstack([observed, null])
    evidence = excess(histograms, histograms.mean(0))
    best = evidence.max(1)
    return int(evidence[0].argmax()) + 1, float(best[0]), rank_p(best[0], best[1:])
