"""Rough alignment: place sections from the matches between their thumbnails.

A section's transform is kept as where it takes a grid of control points. Those can be turned and
averaged, as blocks of sections are when they are fused.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from wiremill.alignment.drift import drift
from wiremill.alignment.settings import AlignSettings
from wiremill.alignment.solver import ADRIFT, HELD, Problem, placed
from wiremill.alignment.stitching.montage import turn_about
from wiremill.alignment.transforms import Chain, Polynomial, Spline, monomials, rotation
from wiremill.alignment.window import Map
from wiremill.volumes.rows import Rows, take

CONTROLS = 5  # along each side
_SLIGHT_MISS = 0.005  # of half a section's side: a match that misses by less is never doubted


def through(frame: Chain, targets: np.ndarray) -> Chain:
    """The transform that takes the control points of `frame` to `targets`."""
    controls = frame.grid(CONTROLS)
    affine = Polynomial.fit(controls, targets, 1)
    bent = np.abs(affine(controls) - targets).max() > 1e-6
    return frame.then(Spline.through(controls, targets) if bent else affine)


def solve_stack(
    frame: Chain, count: int, matches: Rows, held: Mapping[int, np.ndarray], settings: AlignSettings
) -> np.ndarray:
    """Where `count` sections take the control points of `frame`: (section, point, 2), in pixels.

    The solve is rigid, then affine, then a thin-plate spline, as in Mahalingam et al. 2021, and
    each starts from the one before. `matches` are as in `matching`. `held` has the (point, 2)
    targets of the sections that must not move.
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
        (p, q), centres = placed(matches, places), np.vstack([own(middle[None]) for own in places])
        ends = (p, matches["a"]), (q, matches["b"])
        first, second = (monomials((points - centres[own]) / half, 1) for points, own in ends)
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
        p, q = placed(matches, [through(frame, own) for own in targets])
        both = terms(matches["p"]), terms(matches["q"])
        problem = replace(problem, terms=both, gaps=q - p, weights=weights)
        targets += terms(controls) @ problem.solve(
            stiffness(*np.multiply(shares, settings.stiffness))
        )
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
            own, (a, b) = take(matches, members.ravel() == link[0]), pairs[link[0]].tolist()
            new, source, old, target = (b, "q", a, "p") if a in places else (a, "p", b, "q")
            places[new] = frame.then(Polynomial.rigid(own[source], places[old](own[target])))
        else:
            new, controls = min(set(range(count)) - set(places)), frame.grid(CONTROLS)
            before = places[new - 1](controls) if new else controls
            places[new] = frame.then(Polynomial.rigid(controls, before))
    return [places[number] for number in range(count)]


def fuse(
    frame: Chain,
    blocks: Sequence[range],
    solutions: Sequence[np.ndarray],
    matches: Rows,
    slope: float,
) -> np.ndarray:
    """Join the `solutions` of overlapping `blocks` into one (section, point, 2) array of targets.

    As in Mahalingam et al. 2021, each block is turned onto the one before, and they pass into each
    other where they overlap. Drift is then taken out, for a `slope` in pixels a section. The first
    section with matches stays where it was, as nearly as turning all of them allows.
    """
    ties = np.isin(np.arange(blocks[-1].stop), np.append(matches["a"], matches["b"]))
    whole = solutions[0]
    for block, targets in zip(blocks[1:], solutions[1:], strict=True):
        earlier = whole[block.start :]
        tied, across = (
            ties[block.start : len(whole)],
            (matches["a"] < len(whole)) & (matches["b"] >= len(whole)),
        )
        across &= matches["b"] < block.stop
        if tied.any() or not across.any():
            shared = tied if tied.any() else ~tied
            source, target = (own[: len(tied)][shared].reshape(-1, 2) for own in (targets, earlier))
        else:  # all that they share is blank, but matches reach across it
            places = [through(frame, own) for own in (*whole, *targets[len(earlier) :])]
            target, source = placed(take(matches, across), places)
        targets = Polynomial.rigid(source, target)(targets.reshape(-1, 2)).reshape(targets.shape)
        share = np.linspace(0, 1, len(earlier) + 2)[1:-1, None, None] * tied[:, None, None]
        targets[: len(earlier)] = earlier * (1 - share) + targets[: len(earlier)] * share
        whole = np.concatenate([whole[: block.start], targets])
    whole = _steadied(whole, frame.grid(CONTROLS), ties.astype(float), slope)
    back = Polynomial.rigid(whole[ties.argmax()], frame.grid(CONTROLS))
    return back(whole.reshape(-1, 2)).reshape(whole.shape)


def _steadied(
    targets: np.ndarray, controls: np.ndarray, ties: np.ndarray, slope: float
) -> np.ndarray:
    """Without drift. Shifts, turns and bends scatter by different amounts, so each has its own."""
    middle, radius = controls.mean(0), controls.std(0).max()
    rigid = [Polynomial.rigid(controls, own) for own in targets]
    places = np.stack([own(controls) for own in rigid])
    bends = targets - places
    if np.abs(bends).max() > 1e-6:
        # Bends are compared where they lie in the aligned frame, however their sections are turned.
        onto = [Spline.through(own, np.eye(len(controls))) for own in places]
        aligned = np.stack([to(controls) @ own for to, own in zip(onto, bends, strict=True)])
        back = Spline.through(controls, np.eye(len(controls)))
        drifts = zip(targets, drift(aligned, ties, slope), strict=True)
        targets = np.stack([own - back(own) @ drifted for own, drifted in drifts])
    angles = np.array([np.arctan2(*own.matrix[::-1, 0]) for own in rigid])
    turns = drift(angles * radius, ties, slope / 2) / radius
    shifts = drift(places.mean(1) - middle, ties, slope)
    steps = zip(targets, turns, shifts, strict=True)
    return np.stack(
        [(own - shift - middle) @ rotation(turn) + middle for own, turn, shift in steps]
    )
