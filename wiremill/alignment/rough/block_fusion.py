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
        tied = ties[block.start : len(whole)]
        across = (matches["a"] < len(whole)) & (matches["b"] >= len(whole))
        across &= matches["b"] < block.stop
        if tied.any() or not across.any():
            shared = tied if tied.any() else ~tied
            source = targets[: len(tied)][shared].reshape(-1, 2)
            target = earlier[shared].reshape(-1, 2)
        else:  # all that they share is blank, but matches reach across it
            places = [through(frame, section) for section in (*whole, *targets[len(earlier) :])]
            target, source = placed(take(matches, across), places)
        targets = Polynomial.rigid(source, target)(targets.reshape(-1, 2)).reshape(targets.shape)
        share = np.linspace(0, 1, len(earlier) + 2)[1:-1, None, None] * tied[:, None, None]
        targets[: len(earlier)] = earlier * (1 - share) + targets[: len(earlier)] * share
        whole = np.concatenate([whole[: block.start], targets])
    whole = _without_drift(whole, frame.grid(CONTROLS), ties.astype(float), slope)
    back = Polynomial.rigid(whole[ties.argmax()], frame.grid(CONTROLS))
    return back(whole.reshape(-1, 2)).reshape(whole.shape)


def _without_drift(
    targets: np.ndarray, controls: np.ndarray, ties: np.ndarray, slope: float
) -> np.ndarray:
    """The targets less the drift of their bends, turns and shifts, which scatter differently."""
    middle, radius = controls.mean(0), controls.std(0).max()
    rigid = [Polynomial.rigid(controls, section) for section in targets]
    places = np.stack([move(controls) for move in rigid])
    bends = targets - places
    if np.abs(bends).max() > 1e-6:
        # Bends are compared where they lie in the aligned frame, however their sections are turned.
        onto = [Spline.through(section, np.eye(len(controls))) for section in places]
        aligned = np.stack([to(controls) @ bend for to, bend in zip(onto, bends, strict=True)])
        back = Spline.through(controls, np.eye(len(controls)))
        drifts = zip(targets, drift(aligned, ties, slope), strict=True)
        targets = np.stack([section - back(section) @ drifted for section, drifted in drifts])
    angles = np.array([np.arctan2(*move.matrix[::-1, 0]) for move in rigid])
    turns = np.stack(list(map(rotation, drift(angles * radius, ties, slope / 2) / radius)))
    shifts = drift(places.mean(1) - middle, ties, slope)
    return np.asarray((targets - shifts[:, None] - middle) @ turns + middle)
