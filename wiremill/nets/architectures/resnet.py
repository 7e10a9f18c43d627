"""A residual net in three dimensions (He et al. 2015), from a view to one vector."""

from collections.abc import Sequence

import torch
from torch import nn


def _normed(inputs: int, outputs: int, side: int, stride: int) -> list[nn.Module]:
    convolution = nn.Conv3d(inputs, outputs, side, stride, side // 2, bias=False)
    return [convolution, nn.BatchNorm3d(outputs)]


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int) -> None:
        super().__init__()
        first, second = _normed(inputs, outputs, 3, stride), _normed(outputs, outputs, 3, 1)
        self.main = nn.Sequential(*first, nn.ReLU(inplace=True), *second)
        same = inputs == outputs and stride == 1
        self.shortcut = nn.Sequential(*([] if same else _normed(inputs, outputs, 1, stride)))

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.main(x) + self.shortcut(x))


class ResNet(nn.Module):
    """A stem and levels of `blocks` residual blocks, each of which halves the view.

    `widths` are the feature maps of the stem and of those levels. With `pooled`, the first level
    halves by taking maxima, as ResNet-18 does, and not by its stride.
    """

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], blocks: int, stem: int, pooled: bool
    ) -> None:
        super().__init__()
        self.stem = nn.Sequential(*_normed(inputs, widths[0], stem, 2), nn.ReLU(inplace=True))
        self.levels = nn.Sequential(*([nn.MaxPool3d(3, 2, 1)] if pooled else []))
        for level, width in enumerate(widths[1:]):
            self.levels.append(_Block(widths[level], width, 1 if pooled and not level else 2))
            self.levels.extend(nn.Sequential(*(_Block(width, width, 1) for _ in range(blocks - 1))))
        self.head = nn.Linear(widths[-1], outputs)

    def forward(self, views: torch.Tensor) -> torch.Tensor:
        """Turn (batch, inputs, z, y, x) views into (batch, outputs) vectors."""
        features = self.levels(self.stem(views.contiguous(memory_format=torch.channels_last_3d)))
        vectors: torch.Tensor = self.head(features.mean((2, 3, 4)))
        return vectors
