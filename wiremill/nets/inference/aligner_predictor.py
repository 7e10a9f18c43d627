"""An aligner, loaded and ready to propose fields."""

import numpy as np
import torch
from torch.nn import functional

from wiremill.nets.architectures.aligner import SCALES, Aligner
from wiremill.nets.contrast import normalise
from wiremill.nets.device import best_device
from wiremill.nets.inference.predictor import load_weights
from wiremill.nets.models import Model


class Proposer:
    """Gives a (y, x, 2) field of x, y shifts, in pixels, from one (y, x) image to another.

    The images have NaN where there is no tissue.
    """

    def __init__(self, model: Model) -> None:
        torch.set_num_threads(1)  # which keeps sums in one order on any number of cores
        self.device, self.net = best_device(), Aligner(model.card.architecture.widths)
        load_weights(self.net, model).to(self.device)

    @torch.inference_mode()
    def __call__(self, source: np.ndarray, target: np.ndarray) -> np.ndarray:
        arrays = *normalise(np.stack([source, target])), np.isfinite(source).astype(np.float32)
        inputs = (torch.from_numpy(array)[None, None].to(self.device) for array in arrays)
        *_, finest = self.net(*inputs)
        field = SCALES[-1] * functional.interpolate(finest.field, source.shape, mode="bilinear")
        shifts: np.ndarray = field[0].permute(1, 2, 0).contiguous().cpu().numpy()
        return shifts
