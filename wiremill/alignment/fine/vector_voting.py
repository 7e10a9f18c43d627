"""Vector voting: one shift from the matches with several sections."""

import numpy as np

_AGREEING = 3.0  # pixels between two shifts that count as the same


def vote(votes: np.ndarray) -> tuple[float, float, float]:
    """The x and y on which most of the sections agree, and the best correlation among those.

    `votes` is (section, 3): the x and y of a block's match in pixels, and its correlation. The
    sections count almost equally, so that the nearest cannot outweigh the rest by its likeness.
    """
    shifts, scores = votes[:, :2], votes[:, 2]
    agree = np.abs(shifts[:, None] - shifts).max(2) <= _AGREEING
    majority = agree[(agree @ (1 + scores)).argmax()]
    weights = scores[majority] ** 4
    x, y = weights @ shifts[majority] / weights.sum()
    return x, y, scores[majority].max()
