"""Test-time augmentation: average a net's answers over flips and turns of its input."""

from collections.abc import Callable

import numpy as np

Predict = Callable[[np.ndarray], np.ndarray]

# Whether z, y and x are flipped, and whether y and x are then swapped. The first four flip each
# axis twice, and the first eight are all the flips.
_FLIPS = (0b000, 0b111, 0b011, 0b100, 0b001, 0b110, 0b010, 0b101)
_ORIENTATIONS = [(flips, swap) for swap in (False, True) for flips in _FLIPS]


def averaged(predict: Predict, inputs: np.ndarray, count: int, edges: bool) -> np.ndarray:
    """The mean answer for (channel, z, y, x) `inputs`, over `count` orientations.

    With `edges`, the answer's first three channels are affinities, which turn with the patch.
    """
    total = predict(inputs)
    for number in range(1, count):
        total += _in_orientation(predict, inputs, number, edges)
    return total / count if count > 1 else total


def _in_orientation(predict: Predict, inputs: np.ndarray, number: int, edges: bool) -> np.ndarray:
    """The (channel, z, y, x) answer to `inputs` in one of the 16 orientations, turned back."""
    flips, swap = _ORIENTATIONS[number]
    axes = tuple(axis for axis in (1, 2, 3) if flips >> 3 - axis & 1)
    turned = np.flip(inputs, axes)
    answer = predict(np.ascontiguousarray(turned.swapaxes(2, 3) if swap else turned))
    if swap:
        answer = answer.swapaxes(2, 3)
        answer = answer[[1, 0, *range(2, len(answer))]] if edges else answer
    answer = np.flip(answer, axes)
    for axis in axes if edges else ():
        # Flipped, an affinity is to the voxel after. The first takes the second's value.
        before = np.maximum(np.arange(answer.shape[axis]) - 1, 0)
        answer[3 - axis] = answer[3 - axis].take(before, axis - 1)
    return answer
