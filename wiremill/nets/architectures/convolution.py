"""The 3D convolution of every net, with its ways around the weak spots of torch on CPUs."""

from functools import lru_cache

import numpy as np
import torch
from torch import nn
from torch.nn import functional

# Winograd's minimal filter F(4, 3), from Lavin and Gray 2016: four outputs of a kernel of three
# take six products in place of twelve.
_OUTPUTS, _PRODUCTS = 4, 6
_FROM_INPUTS = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_FROM_KERNEL = (
    (1 / 4, 0, 0),
    (-1 / 6, -1 / 6, -1 / 6),
    (-1 / 6, 1 / 6, -1 / 6),
    (1 / 24, 1 / 12, 1 / 6),
    (1 / 24, -1 / 12, 1 / 6),
    (0, 0, 1),
)
_TO_OUTPUTS = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))


class Convolution(nn.Conv3d):
    """`Conv3d` with the same size out as in, for odd kernels of one or three sections.

    In float32, torch 2.13 gives a single small patch to a kernel that is six times slower than its
    usual one. Here the sections of such a patch are a batch of 2D images.

    In bfloat16, oneDNN's gradient of the weights reads memory that it never wrote if the input is
    smaller than the kernel along some axis. Such an input is padded by hand.
    """

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Convolve (batch, channel, z, y, x), to the same size."""
        plain = x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
        if plain and len(x) == 1 and self.dilation == (1, 1, 1):
            answer = self._by_sections(x.movedim(1, 4).flatten(0, 1))
            return answer.contiguous().unflatten(0, (1, -1)).movedim(4, 1)
        reach = [(n - 1) // 2 * gap for n, gap in zip(self.kernel_size, self.dilation, strict=True)]
        roomy = all(side > 2 * n for side, n in zip(x.shape[2:], reach, strict=True))
        if roomy or not torch.is_grad_enabled():
            return super().forward(x)
        padded = functional.pad(x, [n for n in reach[::-1] for _ in ("before", "after")])
        return functional.conv3d(padded, self.weight, self.bias, dilation=self.dilation)

    def _by_sections(self, sections: torch.Tensor) -> torch.Tensor:
        """Convolve (z, y, x, channel) as 2D images, with Winograd's filter along z."""
        if self.kernel_size[0] == 1:
            return _in_plane(sections, self.weight.squeeze(2).movedim(1, 3), self.bias)
        depth, *plane, _ = sections.shape
        from_inputs, to_outputs = map(torch.tensor, _transforms(depth))
        mixed = (from_inputs @ sections.flatten(1)).view(_PRODUCTS, -1, *plane, self.in_channels)
        kernels = torch.einsum("pz,oizyx->poyxi", torch.tensor(_FROM_KERNEL), self.weight)
        products = torch.cat(list(map(_in_plane, mixed, kernels.contiguous())))
        answer = (to_outputs @ products.flatten(1)).view(depth, *plane, self.out_channels)
        return answer if self.bias is None else answer + self.bias


def _in_plane(
    images: torch.Tensor, kernel: torch.Tensor, bias: torch.Tensor | None = None
) -> torch.Tensor:
    """Convolve (image, y, x, input) with an (output, y, x, input) kernel, to the same size."""
    padding = kernel.shape[1] // 2, kernel.shape[2] // 2
    answer = functional.conv2d(images.movedim(3, 1), kernel.movedim(3, 1), bias, padding=padding)
    return answer.movedim(1, 3)


@lru_cache
def _transforms(depth: int) -> tuple[np.ndarray, np.ndarray]:
    """Two matrices: from `depth` sections to six images for every four, and from products back."""
    groups = -(-depth // _OUTPUTS)
    from_inputs = np.zeros((_PRODUCTS, groups, groups * _OUTPUTS + 2), np.float32)
    to_outputs = np.zeros((groups * _OUTPUTS, _PRODUCTS, groups), np.float32)
    for group, first in enumerate(range(0, depth, _OUTPUTS)):
        from_inputs[:, group, first : first + _PRODUCTS] = _FROM_INPUTS
        to_outputs[first : first + _OUTPUTS, :, group] = _TO_OUTPUTS
    unpadded = from_inputs[..., 1 : depth + 1]
    return unpadded.reshape(-1, depth), to_outputs[:depth].reshape(depth, -1)
