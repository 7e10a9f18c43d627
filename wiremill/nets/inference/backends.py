"""Run one of wiremill's U-Nets: in 8-bit integers where that is fastest, and else with torch."""

import platform
import threading
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from wiremill.engine.workers import gpus
from wiremill.nets.models import Model, Precision

_LOADING = threading.Lock()  # the threads that feed a GPU must share one net


def predict(model: Model, precision: Precision, inputs: np.ndarray) -> np.ndarray:
    """The net's (channel, z, y, x) probabilities for (channel, z, y, x) float32 `inputs`."""
    if precision == "auto" and model.card.calibration and int8_is_fastest():
        return _in_int8(model, inputs.shape[1:])(inputs)[0]
    from wiremill.nets.inference.predictor import load_predictor

    with _LOADING:
        predictor = load_predictor(model, precision)
    return predictor(inputs)


def int8_is_fastest() -> bool:
    """Whether this is an x86 machine without a GPU. As a rule, it tells without importing torch."""
    if platform.machine() != "x86_64" or gpus.held.gpu is not None:
        return False
    if not gpus.other_accelerator():
        return True
    from wiremill.nets.device import best_device

    return best_device().type == "cpu"


@lru_cache(maxsize=2)  # each keeps the memory for a patch
def _in_int8(model: Model, shape: tuple[int, ...]) -> Callable[[np.ndarray], list[np.ndarray]]:
    from wiremill.nets.architectures.unet_graph import Graph

    assert model.card.calibration
    try:
        graph = Graph(model.card, model.weights(), shape, model.card.calibration.ranges)
    except (LookupError, ValueError, RuntimeError):
        raise model.misfit() from None
    return graph.compile([graph.probabilities])
