"""One of wiremill's models, loaded and ready to predict."""

from functools import lru_cache

import numpy as np
import torch

from wiremill.nets.device import best_device, has_fast_bfloat16
from wiremill.nets.models import Model, Precision
from wiremill.nets.tasks import count_inputs
from wiremill.nets.unet import UNet


class Predictor:
    """From (channel, z, y, x) inputs to probabilities, without those that only serve training."""

    def __init__(self, model: Model, precision: Precision) -> None:
        # Tasks run side by side, and one thread keeps sums in one order on any number of cores.
        torch.set_num_threads(1)
        self.device, card = best_device(), model.card
        fast = precision == "auto" and has_fast_bfloat16(self.device)
        self.dtype = torch.bfloat16 if fast else torch.float32
        weights = {name: torch.tensor(array) for name, array in model.weights().items()}
        weights |= {name: weights[name][: card.channels] for name in ("head.weight", "head.bias")}
        net = UNet(card.architecture, count_inputs(card.task), card.channels)
        net.load_state_dict(weights)
        net.fold_norms()
        self.net = net.to(self.device, self.dtype, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]

    @torch.inference_mode()
    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        batch = torch.from_numpy(inputs)[None].to(self.device, self.dtype)
        logits = self.net(batch.contiguous(memory_format=torch.channels_last_3d))
        probabilities: np.ndarray = logits[0].float().contiguous().sigmoid_().cpu().numpy()
        return probabilities


@lru_cache(maxsize=4)
def load_predictor(model: Model, precision: Precision) -> Predictor:
    return Predictor(model, precision)
