"""A convolution that is safe to train on thin patches."""

import torch
from torch import nn
from torch.nn import functional


class Convolution(nn.Conv3d):
    """`Conv3d`, but it pads by hand an input that is smaller than its kernel along some axis.

    On such an input, the CPU's bfloat16 kernel for the weights' gradient (oneDNN, in torch 2.13)
    reads memory that it never wrote. The gradient is then wrong, and now and then NaN.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """(batch, channel, z, y, x) to the same size."""
        reach = [(n - 1) // 2 * gap for n, gap in zip(self.kernel_size, self.dilation, strict=True)]
        roomy = all(side > 2 * n for side, n in zip(x.shape[2:], reach, strict=True))
        if roomy or not torch.is_grad_enabled():
            return super().forward(x)
        padded = functional.pad(x, [n for n in reach[::-1] for _ in ("before", "after")])
        return functional.conv3d(padded, self.weight, self.bias, dilation=self.dilation)
