"""The residual symmetric U-Net of Lee et al. 2017, as Macrina et al. use it for every 3D net."""

from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional

from wiremill.nets.architectures.architecture import Architecture
from wiremill.nets.architectures.convolution import Convolution


def _convolution(inputs: int, outputs: int, depth: int, norm: str) -> nn.Sequential:
    return nn.Sequential(
        Convolution(inputs, outputs, (depth, 3, 3), padding=(depth // 2, 1, 1), bias=False),
        nn.BatchNorm3d(outputs) if norm == "batch" else nn.GroupNorm(outputs, outputs),
    )


def _flat(inputs: int, outputs: int, side: int) -> Convolution:
    return Convolution(inputs, outputs, (1, side, side), padding=(0, side // 2, side // 2))


class Block(nn.Module):
    """One convolution, then two with a skip around the pair, and in a full block one more."""

    def __init__(self, inputs: int, level: int, architecture: Architecture) -> None:
        super().__init__()
        width, norm = architecture.widths[level], architecture.norm
        depth, full = 1 if level < architecture.flat_levels else 3, architecture.blocks == "full"
        self.first = _convolution(inputs, width, depth if full else 1, norm)
        self.middle = _convolution(width, width, depth, norm)
        self.last = _convolution(width, width, depth, norm)
        self.extra = _convolution(width, width, depth, norm) if full else None

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.first(x).relu_()
        y: torch.Tensor = self.last(self.middle(x).relu_()).add_(x).relu_()
        return y if self.extra is None else self.extra(y).relu_()


class UNet(nn.Module):
    """Turns (batch, channel, z, y, x) inputs into logits of that size. Its skips are sums."""

    def __init__(self, architecture: Architecture, inputs: int, outputs: int) -> None:
        super().__init__()
        widths, (*inner, side) = architecture.widths, architecture.head
        finer = (widths[0], *widths[:-1])
        self.pool = (2 if architecture.isotropic else 1, 2, 2)
        self.stem = _flat(inputs, widths[0], 5)
        self.down = nn.ModuleList(Block(n, level, architecture) for level, n in enumerate(finer))
        self.narrow = nn.ModuleList(_flat(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(Block(n, level, architecture) for level, n in enumerate(finer[1:]))
        self.neck = nn.ModuleList(_flat(widths[0], widths[0], n) for n in inner)
        self.head = _flat(widths[0], outputs, side)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Turn a (batch, inputs, z, y, x) patch into (batch, outputs, z, y, x) logits."""
        logits: torch.Tensor = self.head(self.features(x))
        return logits

    def features(self, x: torch.Tensor) -> torch.Tensor:
        """The (batch, feature, z, y, x) maps that the last convolution reads."""
        skips = [self.down[0](self.stem(x).relu_())]
        for block in self.down[1:]:
            skips.append(block(functional.max_pool3d(skips[-1], self.pool, ceil_mode=True)))
        x = skips.pop()
        for narrow, block in zip(self.narrow[::-1], self.up[::-1], strict=True):
            skip, x = skips.pop(), functional.interpolate(narrow(x), scale_factor=self.pool)
            x = block(x.add_(skip) if x.shape == skip.shape else x[:, :, :-1] + skip)  # odd depth
        for convolution in self.neck:
            x = convolution(x).relu_()
        return x

    def fold_norms(self) -> None:
        """Absorb each batch norm into its convolution. Only inference can follow."""
        for pair in [module for module in self.eval().modules() if type(module) is nn.Sequential]:
            convolution, norm = pair
            if isinstance(convolution, nn.Conv3d) and isinstance(norm, nn.BatchNorm3d):
                pair[0] = nn.utils.fuse_conv_bn_eval(convolution, norm)
                del pair[1]
