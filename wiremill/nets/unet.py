"""The residual symmetric U-Net of Lee et al. 2017, as Macrina et al. use it for every 3D net."""

from itertools import pairwise

import torch
from torch import nn
from torch.nn import functional

from wiremill.nets.models import CHANNELS, Architecture, Task


def _convolution(inputs: int, outputs: int, depth: int) -> nn.Sequential:
    kernel = (depth, 3, 3)
    return nn.Sequential(
        nn.Conv3d(inputs, outputs, kernel, padding=(depth // 2, 1, 1), bias=False),
        nn.BatchNorm3d(outputs),
    )


class Block(nn.Module):
    """One convolution within sections, then two across them with a skip around the pair."""

    def __init__(self, inputs: int, outputs: int, depth: int) -> None:
        super().__init__()
        self.first = _convolution(inputs, outputs, 1)
        self.middle = _convolution(outputs, outputs, depth)
        self.last = _convolution(outputs, outputs, depth)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.first(x).relu_()
        y: torch.Tensor = self.last(self.middle(x).relu_())
        return y.add_(x).relu_()


class UNet(nn.Module):
    """From (batch, channel, z, y, x) to logits of that size. Skips are sums; z is never pooled."""

    def __init__(self, architecture: Architecture, task: Task) -> None:
        super().__init__()
        widths, (inputs, outputs) = architecture.widths, CHANNELS[task]
        depths = [1 if level < architecture.flat_levels else 3 for level in range(len(widths))]
        self.stem = nn.Conv3d(inputs, widths[0], (1, 5, 5), padding=(0, 2, 2))
        self.down = nn.ModuleList(map(Block, (widths[0], *widths), widths, depths))
        self.narrow = nn.ModuleList(nn.Conv3d(coarse, fine, 1) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(map(Block, widths[:-1], widths[:-1], depths))
        self.head = nn.Conv3d(widths[0], outputs, 1)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        skips = [self.down[0](self.stem(x).relu_())]
        for block in self.down[1:]:
            skips.append(block(functional.max_pool3d(skips[-1], (1, 2, 2))))
        x = skips.pop()
        for narrow, block in zip(self.narrow[::-1], self.up[::-1], strict=True):
            x = block(functional.interpolate(narrow(x), scale_factor=(1, 2, 2)) + skips.pop())
        logits: torch.Tensor = self.head(x)
        return logits

    def fold_norms(self) -> None:
        """Absorb each batch norm into its convolution. Only inference can follow."""
        for pair in [module for module in self.eval().modules() if type(module) is nn.Sequential]:
            convolution, norm = pair
            assert isinstance(convolution, nn.Conv3d) and isinstance(norm, nn.BatchNorm3d)
            pair[0] = nn.utils.fuse_conv_bn_eval(convolution, norm)
            del pair[1]
