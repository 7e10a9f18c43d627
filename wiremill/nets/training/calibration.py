"""Find what a trained U-Net needs to run in 8-bit integers, and check that it may."""

from collections.abc import Mapping, Sequence

import numpy as np

from wiremill.nets.architectures.unet_graph import Graph
from wiremill.nets.inference.tiles import margin_of
from wiremill.nets.models import Calibration, Card
from wiremill.nets.tasks import ATTENDING, RECURRENT

EXAMPLES = 24
_OF_VALUES, _OF_EXAMPLES = 0.9999, 0.9  # the quantiles that make a range
_EVERY = 7  # of the values, one is looked at
_MOST_ROUNDING, _MOST_FROM_DEPTH = 0.05, 0.06  # as shares of how much the answers vary
_DEPTH_EXAMPLES, _ADDED_SECTIONS = 4, 12


def can_calibrate(card: Card) -> bool:
    """Whether a net may run in int8. Instance norms cannot, and defects and tissue are cheap."""
    return card.architecture.norm == "batch" and card.task not in (*RECURRENT, "defects", "tissue")


def calibrated(card: Card, weights: Mapping[str, np.ndarray], inputs: Sequence[np.ndarray]) -> Card:
    """`card` with a calibration from (channel, z, y, x) `inputs`, unless int8 changes too much."""
    if not can_calibrate(card):
        return card
    exact = Graph(card, weights, shape := inputs[0].shape[1:])
    run, answers, peaks = exact.compile([exact.probabilities, *exact.rounded]), [], []
    for example in inputs:
        answer, *values = run(example)
        answers.append(answer)
        peaks.append([np.quantile(np.abs(layer.ravel()[::_EVERY]), _OF_VALUES) for layer in values])
    ranges = tuple(float(f"{max(peak, 1e-3):.4g}") for peak in np.quantile(peaks, _OF_EXAMPLES, 0))
    rounded = Graph(card, weights, shape, ranges)
    run = rounded.compile([rounded.probabilities])
    difference = _difference(np.stack([run(patch)[0] for patch in inputs]), np.stack(answers))
    if not difference <= _MOST_ROUNDING:
        return card.model_copy(update={"calibration": None})
    few = np.s_[:_DEPTH_EXAMPLES]
    tiles = card.task not in ATTENDING and (
        depth_difference(card, weights, inputs[few], np.stack(answers[few])) <= _MOST_FROM_DEPTH
    )
    found = Calibration(ranges=ranges, difference=round(difference, 4), tiles=tiles)
    return card.model_copy(update={"calibration": found})


def depth_difference(
    card: Card, weights: Mapping[str, np.ndarray], inputs: Sequence[np.ndarray], answers: np.ndarray
) -> float:
    """How the `answers` change in deeper patches. A net may rely on being near a patch's face."""
    depth, unit = inputs[0].shape[1], card.architecture.unit if card.architecture.isotropic else 1
    added, rim = -(-_ADDED_SECTIONS // unit) * unit, min(margin_of(card)[0], (depth - 1) // 2)
    graph = Graph(card, weights, (depth + 2 * added, *inputs[0].shape[2:]))
    run, pads = graph.compile([graph.probabilities]), [(0, 0), (added, added), (0, 0), (0, 0)]
    deep = np.stack([run(np.pad(patch, pads, "reflect"))[0][:, added:-added] for patch in inputs])
    return _difference(deep[:, :, rim : depth - rim], answers[:, :, rim : depth - rim])


def _difference(found: np.ndarray, wanted: np.ndarray) -> float:
    """The mean error of (example, channel, z, y, x) answers, over the spread of the `wanted`."""
    deviation = np.abs(wanted - wanted.mean((0, 2, 3, 4), keepdims=True)).mean()
    return float(np.abs(found - wanted).mean() / max(deviation, 1e-6))
