"""The solve of rough alignment: place sections from the matches between their thumbnails.

A section's transform is kept as its `targets`: the (point, 2) x, y in the rough frame to which it
takes a grid of control points. Those can be turned and averaged, as `block_fusion` needs.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from wiremill.alignment.regularised_solver import ADRIFT, HELD, Problem, placed
from wiremill.alignment.settings import AlignSettings
from wiremill.alignment.stitching.montage_solve import turn_about
from wiremill.alignment.transforms import Chain, Polynomial, Spline, monomials
from wiremill.alignment.window import Map
from wiremill.volumes.rows import Rows, take

CONTROLS = 5  # along each side
_SLIGHT_MISS = 0.005  # of half a section's side: a match that misses by less keeps its weight


def through(frame: Chain, targets: np.ndarray) -> Chain:
    """The transform that takes the control points of `frame` to `targets`."""
    controls = frame.grid(CONTROLS)
    affine = Polynomial.fit(controls, targets, 1)
    bent = np.abs(affine(controls) - targets).max() > 1e-6
    return frame.then(Spline.through(controls, targets) if bent else affine)


def solve_stack(
    frame: Chain, count: int, matches: Rows, held: Mapping[int, np.ndarray], settings: AlignSettings
) -> np.ndarray:
    """The (section, point, 2) targets of the control points of `frame`, for `count` sections.

    The solve is rigid, then affine, then a thin-plate spline, as in Mahalingam et al. 2021, and
    each starts from the one before. `matches` are as in `point_matches`. `held` has the targets of
    the sections that must not move.
    """
    controls = frame.grid(CONTROLS)
    places = _chained(frame, count, matches, held)
    if not len(matches["w"]):
        return np.stack([place(controls) for place in places])
    free = np.array([[n not in held] for n in range(count)])
    usual = 2 * matches["w"].sum() / len(np.union1d(matches["a"], matches["b"]))
    middle, half = frame.domain.mean(0), np.ptp(frame.domain, axis=0).max() / 2

    def stiffness(*shares: float) -> np.ndarray:
        return usual * np.where(free, shares, HELD)

    weights, least = matches["w"], half * _SLIGHT_MISS
    for turn in range(3):
        p, q = placed(matches, places)
        centres = np.vstack([place(middle[None]) for place in places])
        first = monomials((p - centres[matches["a"]]) / half, 1)
        second = monomials((q - centres[matches["b"]]) / half, 1)
        problem = Problem(count, matches["a"], matches["b"], (first, second), q - p, weights)
        if not turn:
            problem = problem.robust(lambda share: stiffness(ADRIFT, share, share), least)
            weights = problem.weights
        moves = problem.rigid().solve(stiffness(ADRIFT, ADRIFT, ADRIFT))[..., 0]
        places = turn_about(places, centres, moves / (1, 1, half))
    targets = np.stack([place(controls) for place in places])

    bends = Spline.through(controls, np.eye(len(controls)))
    models: dict[str, tuple[Map, tuple[float, ...]]] = {
        "affine": (lambda points: monomials((points - middle) / half, 1), (ADRIFT, 1, 1)),
        "spline": (bends, (0.5,) * len(controls)),
    }
    for name in list(models)[: ("rigid", *models).index(settings.model)]:
        terms, shares = models[name]
        p, q = placed(matches, [through(frame, section) for section in targets])
        both = terms(matches["p"]), terms(matches["q"])
        problem = replace(problem, terms=both, gaps=q - p, weights=weights)
        amounts = problem.solve(stiffness(*np.multiply(shares, settings.stiffness)))
        targets += terms(controls) @ amounts
    return targets


def _chained(
    frame: Chain, count: int, matches: Rows, held: Mapping[int, np.ndarray]
) -> list[Chain]:
    """A first guess: each section is turned onto the placed one that it matches best.

    One that matches none keeps its place relative to the section before it.
    """
    places = {number: through(frame, targets) for number, targets in held.items()}
    pairs, members = np.unique(np.stack([matches["a"], matches["b"]], 1), False, True, axis=0)
    best_first = np.argsort(-np.bincount(members.ravel(), matches["w"], len(pairs)), kind="stable")
    while len(places) < count:
        known = np.isin(pairs, list(places))
        if link := [n for n in best_first if known[n].sum() == 1][:1]:
            pair, (a, b) = take(matches, members.ravel() == link[0]), pairs[link[0]].tolist()
            new, source, old, target = (b, "q", a, "p") if a in places else (a, "p", b, "q")
            places[new] = frame.then(Polynomial.rigid(pair[source], places[old](pair[target])))
        else:
            new, controls = min(set(range(count)) - set(places)), frame.grid(CONTROLS)
            before = places[new - 1](controls) if new else controls
            places[new] = frame.then(Polynomial.rigid(controls, before))
    return [places[number] for number in range(count)]
