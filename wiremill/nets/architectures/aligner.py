"""A net that proposes a field between two sections, from coarse to fine (Mitchell et al. 2019).

Images are (pair, 1, y, x), with 0 where there is no tissue. A field is (pair, 2, y, x): for each
pixel of the source, how far it is along x and y to the same place in the target.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import nn
from torch.nn import functional

from wiremill.nets.architectures.convolution import Convolution

SCALES = (8, 4, 2)
_RADIUS = 2  # of the shifts that are compared at each scale


class Level(NamedTuple):
    """One scale's detail of both images, where the source has tissue, and the field."""

    source: torch.Tensor
    target: torch.Tensor
    tissue: torch.Tensor
    field: torch.Tensor


def warp(image: torch.Tensor, field: torch.Tensor) -> torch.Tensor:
    """`image` sampled at each pixel's place plus its shift in `field`, in pixels."""
    height, width = image.shape[2:]
    axes = [torch.arange(side, device=field.device) + 0.5 for side in (width, height)]
    places = torch.stack(torch.meshgrid(*axes, indexing="xy"), 2) + field.permute(0, 2, 3, 1)
    grid = places / places.new_tensor([width, height]) * 2 - 1
    return functional.grid_sample(image, grid, align_corners=False)


def _detail(image: torch.Tensor, scale: int) -> torch.Tensor:
    """`image` shrunk by `scale`, with its local mean removed and its local contrast at about 1."""
    small = functional.avg_pool2d(image, scale)
    small = small - functional.avg_pool2d(small, 5, 1, 2)
    return small / (functional.avg_pool2d(small**2, 9, 1, 4) + 0.01).sqrt()


class Aligner(nn.Module):
    """Refines the field at each of `SCALES`, with one stack of convolutions of `widths` for all."""

    def __init__(self, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.stem = Convolution((2 * _RADIUS + 1) ** 2 + 1, widths[0], (1, 3, 3), padding="same")
        spreads = ((1, 1 << n % 3, 1 << n % 3) for n in range(len(widths)))
        self.stack = nn.ModuleList(
            Convolution(a, b, (1, 3, 3), padding=(0, *spread[1:]), dilation=spread)
            for (a, b), spread in zip(pairwise(widths), spreads, strict=False)
        )
        self.head = Convolution(widths[-1], 2, (1, 3, 3), padding="same")

    def forward(
        self, source: torch.Tensor, target: torch.Tensor, tissue: torch.Tensor
    ) -> Iterator[Level]:
        field = torch.zeros_like(functional.avg_pool2d(source, 2 * SCALES[0])).repeat(1, 2, 1, 1)
        for scale in SCALES:
            field = 2 * functional.interpolate(field, scale_factor=2, mode="bilinear")
            moving, fixed = _detail(source, scale), _detail(target, scale)
            share = functional.avg_pool2d(tissue, scale)
            around = functional.unfold(warp(fixed, field.detach()), 2 * _RADIUS + 1, 1, _RADIUS)
            products = around.unflatten(2, moving.shape[2:]) * moving * share
            x = self.stem(torch.cat([products, 1 - share], 1)[:, :, None]).relu()
            for convolution in self.stack:
                x = convolution(x).relu()
            field = field + self.head(x)[:, :, 0].float()
            yield Level(moving, fixed, share, field)
