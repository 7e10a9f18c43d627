"""An encoder in torch."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch

from wiremill.analysis.embeddings.blocks import CHANNELS
from wiremill.analysis.embeddings.model import Encoder, EncoderModel
from wiremill.nets.architectures.resnet import ResNet
from wiremill.nets.device import best_device, working_dtype
from wiremill.nets.inference.batching import in_parts
from wiremill.nets.inference.predictor import for_inference, load_weights
from wiremill.nets.models import Precision


def new_net(encoder: Encoder) -> ResNet:
    shape = encoder.widths, encoder.blocks, encoder.stem, encoder.pooled
    return ResNet(CHANNELS, encoder.dimensions, *shape)


@lru_cache(maxsize=1)
def load_encoder(model: EncoderModel, precision: Precision) -> Callable[[np.ndarray], np.ndarray]:
    """A function from (n, channel, z, y, x) views to (n, dimensions) embeddings of length 1."""
    device = best_device()
    dtype = working_dtype(device, precision)
    net = for_inference(load_weights(new_net(model.card.encoder), model), device, dtype)

    @torch.inference_mode()
    def encode(views: np.ndarray) -> np.ndarray:
        vectors = net(torch.from_numpy(views).to(device, dtype)).float()
        return torch.nn.functional.normalize(vectors).cpu().numpy()

    return partial(in_parts, encode)
