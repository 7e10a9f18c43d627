"""Fuse overlapping blocks of roughly aligned sections, after Mahalingam et al. 2021."""

from collections.abc import Sequence

import numpy as np

from wiremill.alignment.drift import drift
from wiremill.alignment.regularised_solver import placed
from wiremill.alignment.rough.stack_solve import CONTROLS, through
from wiremill.alignment.transforms import Chain, Polynomial, Spline, rotation
from wiremill.volumes.rows import Rows, take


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
