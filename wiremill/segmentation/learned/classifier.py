"""The classifier of joins: a few small perceptrons, whose logits are averaged. Needs no torch."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wiremill.errors import WiremillError
from wiremill.nets.models import Model
from wiremill.volumes.box import Resolution
from wiremill.volumes.store import Store

LAYERS = 3
LIMIT = 5  # deviations, beyond which a feature counts no further
STEPS = (1 << 16) - 1  # a probability is a whole number of these


@dataclass(frozen=True, eq=False)
class Classifier:
    """Perceptrons, by their `weights`: the features' `mean` and `deviation`, and for each layer N
    `N.weight` (member, in, out) and `N.bias` (member, 1, out).
    """

    weights: dict[str, np.ndarray]

    @staticmethod
    @lru_cache(maxsize=4)
    def of(model: Model) -> "Classifier":
        weights = model.join_weights()
        names = {f"{layer}.{part}" for layer in range(LAYERS) for part in ("weight", "bias")}
        if set(weights) != {"mean", "deviation", *names}:
            raise WiremillError(f"the classifier of joins in {Store(model.file.url)} is not whole")
        return Classifier(weights)

    def standardised(self, features: np.ndarray) -> np.ndarray:
        scaled = (features - self.weights["mean"]) / self.weights["deviation"]
        return scaled.clip(-LIMIT, LIMIT)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """The probability that each pair is one cell, from the (pair, feature) `features`.

        It is worked out in 64 bits and rounded to 16, so that machines agree on it.
        """
        values = self.standardised(features).astype(np.float64)
        for layer in range(LAYERS):
            values = values.clip(0) if layer else values
            values = values @ self.weights[f"{layer}.weight"].astype(np.float64)
            values += self.weights[f"{layer}.bias"]
        logits = values.mean(0)[:, 0]
        return np.rint((0.5 + 0.5 * np.tanh(logits / 2)) * STEPS) / STEPS


def open_join_model(name: str, voxel: Resolution) -> Model:
    """The boundary model `name` for voxels of `voxel` nm, which must have a classifier."""
    model = Model.open(name, "affinities", voxel)
    if not model.card.joins:
        raise WiremillError(
            f"{Store(name)} has no classifier of joins; "
            "train one with the task agglomeration, or name a model that has one as "
            "segment.learned.model"
        )
    Classifier.of(model)
    return model
