"""One of wiremill's models, loaded and ready to predict."""

from functools import lru_cache
from typing import TypeVar

import numpy as np
import torch
from torch import nn

from wiremill.nets.architectures.unet import UNet
from wiremill.nets.device import best_device, working_dtype
from wiremill.nets.inference.batching import Batcher
from wiremill.nets.models import Model, Precision, StoredNet
from wiremill.nets.tasks import count_inputs

Net = TypeVar("Net", bound=nn.Module)


def load_weights(net: Net, model: StoredNet) -> Net:
    try:
        net.load_state_dict({name: torch.tensor(array) for name, array in model.weights().items()})
    except RuntimeError:
        raise model.misfit() from None
    return net.eval()


def for_inference(net: Net, device: torch.device, dtype: torch.dtype) -> Net:
    # Tasks run side by side, and one thread keeps sums in one order on any number of cores.
    torch.set_num_threads(1)
    return net.to(device, dtype, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]


class Predictor:
    """Turns (channel, z, y, x) inputs into probabilities, less those that only serve training."""

    def __init__(self, model: Model, precision: Precision) -> None:
        self.device, card = best_device(), model.card
        self.dtype = working_dtype(self.device, precision)
        net = load_weights(UNet(card.architecture, count_inputs(card.task), len(card.heads)), model)
        for name, values in list(net.head.named_parameters()):
            setattr(net.head, name, nn.Parameter(values[: card.channels]))
        net.fold_norms()
        self.net = for_inference(net, self.device, self.dtype)
        self._batcher = Batcher(self._on_batch)

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        return self._batcher(inputs)

    @torch.inference_mode()
    def _on_batch(self, inputs: np.ndarray) -> np.ndarray:
        batch = torch.from_numpy(inputs).to(self.device, self.dtype)
        logits = self.net(batch.contiguous(memory_format=torch.channels_last_3d))
        probabilities: np.ndarray = logits.float().contiguous().sigmoid_().cpu().numpy()
        return probabilities


load_predictor = lru_cache(maxsize=4)(Predictor)
