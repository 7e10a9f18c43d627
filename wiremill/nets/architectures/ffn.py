"""The flood-filling network of Januszewski et al. 2018.

It updates one object's map in a field of view. Nothing that it does to the image alone depends on
the object, so that part runs once for a volume, and fields of view are cut from its result.
"""

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from wiremill.nets.architectures.architecture import Architecture, Flooding
from wiremill.nets.architectures.convolution import Convolution
from wiremill.nets.architectures.field_of_view import SURE, Views
from wiremill.nets.architectures.unet import UNet
from wiremill.volumes.box import flip

_KEPT, _GAIN = 0.5, 1.7  # of the old logits and of the net's output, in the new logits


def _module(width: int, dilation: int) -> nn.Sequential:
    def convolution() -> Convolution:
        spread = (1, dilation, dilation)
        return Convolution(width, width, 3, padding=spread, dilation=spread)

    return nn.Sequential(nn.ReLU(), convolution(), nn.ReLU(inplace=True), convolution())


class FloodNet(nn.Module):
    """The flood-filling net. The features of a U-Net of the shape `encoder` may be its image."""

    def __init__(self, shape: Flooding, encoder: Architecture | None) -> None:
        super().__init__()
        self.stride, self.views = shape.stride, Views(flip(shape.field_of_view), flip(shape.step))
        self.encoder = UNet(encoder, 1, 1).requires_grad_(False) if encoder else None
        width, strided = shape.features, shape.stride > 1
        self.stem = Convolution(
            encoder.widths[0] if encoder else 1, width, (1, 3, 3), padding="same"
        )
        self.stem_map = Convolution(1, width, 3, padding=1, bias=False)
        dilations = (1 + (strided and number % 2) for number in range(shape.modules))
        self.stack = nn.ModuleList(_module(width, dilation) for dilation in dilations)
        self.head = Convolution(width, shape.stride**2, 1)

    def embed(self, image: torch.Tensor) -> torch.Tensor:
        """The part that sees only the image: (batch, 1, z, y, x) to (batch, feature, z, y, x)."""
        seen = self.encoder.eval().features(image) if self.encoder else image
        embedding: torch.Tensor = self.stem(seen)
        return embedding

    def spread_out(self, embedding: torch.Tensor, scale: int = 1) -> torch.Tensor:
        """A (feature, z, y, x) embedding as padded (z, y, x, feature), `scale` times smaller."""
        if scale > 1:
            embedding = functional.avg_pool2d(embedding, scale, ceil_mode=True)
        sides = [side for pair in self.views.padding[::-1] for side in pair]
        return functional.pad(embedding.permute(1, 2, 3, 0), (0, 0, *sides)).contiguous()

    def forward(self, spread: torch.Tensor, places: np.ndarray, maps: torch.Tensor) -> torch.Tensor:
        """The new logits of `maps`, which are (view, z, y, x) and centred on `places`."""
        (depth, height, width), step = self.views.shape, self.stride
        offsets = np.ravel_multi_index(
            np.ogrid[:depth, :height:step, :width:step], spread.shape[:3]
        )
        starts = np.ravel_multi_index(tuple(places.T), spread.shape[:3])
        index = torch.from_numpy(np.add.outer(starts, offsets)).to(spread.device)
        x = functional.embedding(index, spread.flatten(0, 2)).permute(0, 4, 1, 2, 3)
        state = functional.max_pool2d(maps, step).clamp(-SURE, SURE)
        x = x + self.stem_map((state[:, None] / SURE).to(x.dtype))
        for module in self.stack:
            x = x + module(x)
        # The map fades unless the net renews it. With all of it kept, errors would add up over the
        # dozens of views that a voxel is in.
        logits = _KEPT * state[:, :, None] + _GAIN * self.head(x.relu()).transpose(1, 2).float()
        return functional.pixel_shuffle(logits, step)[:, :, 0]
