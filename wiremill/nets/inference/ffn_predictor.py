"""A flood-filling net, loaded and ready to predict."""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch

from wiremill.nets.architectures.ffn import FloodNet
from wiremill.nets.contrast import normalise
from wiremill.nets.device import best_device, working_dtype
from wiremill.nets.inference.batching import Batcher, in_parts, threads_for
from wiremill.nets.inference.blending import Patches, blend
from wiremill.nets.inference.predictor import for_inference, load_weights
from wiremill.nets.models import Model, Precision
from wiremill.volumes.box import Box
from wiremill.volumes.resample import mirrored

Update = Callable[[np.ndarray, np.ndarray], np.ndarray]  # views' centres and logits to new logits
_SIDE, _OVERLAP = 256, (4, 24, 24)


class Flooder:
    def __init__(self, model: Model, precision: Precision) -> None:
        card, self.device = model.card, best_device()
        assert card.flooding
        encoder = card.architecture if card.encoded else None
        net = load_weights(FloodNet(card.flooding, encoder), model)
        if net.encoder:
            net.encoder.fold_norms()
        self.dtype, self.views = working_dtype(self.device, precision), net.views
        self.net = for_inference(net, self.device, self.dtype)
        self._patch, self._unit = (card.patch[2], _SIDE, _SIDE), card.architecture.unit
        self._batcher = Batcher(self._embed_batch)

    def embed(self, image: np.ndarray) -> np.ndarray:
        """The (feature, z, y, x) embedding of a (z, y, x) image, in which NaN is masked."""
        whole = Box.at((0, 0, 0), image.shape)

        def embedded(patch: Box) -> np.ndarray:
            return self._batcher(normalise(image[np.ix_(*mirrored(patch, whole))])[None])

        overlap = min(_OVERLAP[0], self._patch[0] // 3), *_OVERLAP[1:]
        patches = Patches(whole, self._patch, overlap, (1, self._unit, self._unit))
        channels = self.net.stem.out_channels
        return blend(embedded, whole, patches, channels, threads_for(patches.shape))

    @torch.inference_mode()
    def over(self, embedding: np.ndarray, scale: int = 1) -> Update:
        """The net's update of views within `embedding`, whose sections shrink by `scale`."""
        spread = self.net.spread_out(torch.from_numpy(embedding).to(self.device, self.dtype), scale)

        @torch.inference_mode()
        def update(places: np.ndarray, maps: np.ndarray) -> np.ndarray:
            logits: torch.Tensor = self.net(spread, places, torch.from_numpy(maps).to(self.device))
            return logits.cpu().numpy()

        return partial(in_parts, update)

    @torch.inference_mode()
    def _embed_batch(self, pixels: np.ndarray) -> np.ndarray:
        embedding = self.net.embed(torch.from_numpy(pixels).to(self.device, self.dtype))
        return embedding.float().cpu().numpy()


load_flooder = lru_cache(maxsize=1)(Flooder)
