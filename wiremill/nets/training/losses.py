"""How each kind of net is built, and how it is judged on a batch of examples."""

from typing import Any

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from wiremill.nets.architectures.aligner import SCALES, Aligner, warp
from wiremill.nets.architectures.ffn import FloodNet
from wiremill.nets.architectures.field_of_view import SURE, logit
from wiremill.nets.architectures.unet import UNet
from wiremill.nets.models import Card
from wiremill.nets.tasks import count_inputs
from wiremill.volumes.box import triple

Judged = tuple[torch.Tensor, torch.Tensor]  # the answer, as the training page shows it; the loss
_MOVES = 7  # views of each object
_COARSE = 8  # one example in so many is flooded at half the scale, as consensus can ask for that
_STIFFNESS = 1.0  # the weight of a field's roughness beside the images' likeness


class Supervised(nn.Module):
    """A U-Net under weighted binary cross-entropy. Tensors are (batch, channel, z, y, x)."""

    def __init__(self, card: Card) -> None:
        super().__init__()
        self.net = UNet(card.architecture, count_inputs(card.task), len(card.heads))

    def forward(self, inputs: torch.Tensor, target: torch.Tensor, weight: torch.Tensor) -> Judged:
        logits = self.net(inputs.contiguous(memory_format=torch.channels_last_3d))
        logits = logits.to(torch.float32, memory_format=torch.contiguous_format)
        loss = functional.binary_cross_entropy_with_logits(logits, target, weight)
        return logits.detach().sigmoid(), loss


class SelfSupervised(nn.Module):
    """The aligner: warped sections should look alike, under a field smooth but across defects."""

    def __init__(self, card: Card) -> None:
        super().__init__()
        self.net = Aligner(card.architecture.widths)

    def forward(self, inputs: torch.Tensor, target: torch.Tensor, weight: torch.Tensor) -> Judged:
        source, other, tissue = inputs.transpose(1, 2).flatten(0, 1).split(1, 1)
        losses = []
        for level in self.net(source, other, tissue):
            losses.append(-(level.source * warp(level.target, level.field) * level.tissue).mean())
            for axis in (2, 3):
                whole = level.tissue.unfold(axis, 2, 1).amin(-1) > 0.9
                losses.append(_STIFFNESS * (level.field.diff(dim=axis) ** 2 * whole).mean())
        field = SCALES[-1] * functional.interpolate(level.field.detach(), source.shape[2:])
        shown = torch.cat([source, warp(other, field)], 1).unflatten(0, (len(inputs), -1))
        return shown.transpose(1, 2) / 5 + 0.5, 1 + torch.stack(losses).sum() / len(SCALES)


class FloodFilling(nn.Module):
    """A flood-filling net, which floods each object from its seed for a few moves.

    Every view counts in the loss. As in Januszewski et al. 2018, a view moves only where the net is
    sure and right, and no gradient passes from one view to the next. The second input numbers the
    seeds, and the target has a channel for each.
    """

    def __init__(self, card: Card) -> None:
        super().__init__()
        assert card.flooding
        self.net = FloodNet(card.flooding, card.architecture if card.encoded else None)

    def forward(self, inputs: torch.Tensor, target: torch.Tensor, weight: torch.Tensor) -> Judged:
        shown, losses = zip(*map(self._flood, inputs, target, weight), strict=True)
        return torch.stack(shown), torch.stack(losses).mean()

    def _flood(self, inputs: torch.Tensor, target: torch.Tensor, weight: torch.Tensor) -> Judged:
        views, numbered = self.net.views, inputs[1].cpu().numpy()
        seeds = np.argwhere(numbered)[np.argsort(numbered[numbered > 0])]
        rng = np.random.default_rng(seeds.ravel())
        scale = 2 if self.training and not rng.integers(_COARSE) else 1
        image = inputs[None, :1].contiguous(memory_format=torch.channels_last_3d)
        spread = self.net.spread_out(self.net.embed(image)[0], scale)
        whole = (
            array[: len(seeds), :, ::scale, ::scale].cpu().numpy() for array in (target, weight)
        )
        truth, known = (np.pad(array, [(0, 0), *views.padding]) for array in whole)
        places, maps = seeds // (1, scale, scale), np.full(truth.shape, -SURE, np.float32)
        maps[np.arange(len(seeds)), *(places + views.centre).T] = SURE
        losses = []
        for _ in range(_MOVES):
            where: list[Any] = [(number, *views.at(place)) for number, place in enumerate(places)]
            old, wanted, counts = (
                torch.from_numpy(np.stack([array[at] for at in where])).to(inputs.device)
                for array in (maps, truth, np.broadcast_to(known, truth.shape))
            )
            logits = self.net(spread, places, old)
            soft = wanted.clamp(0.05, 0.95)
            losses.append(functional.binary_cross_entropy_with_logits(logits, soft, counts))
            places = places.copy()
            for at, new in zip(where, logits.detach().cpu().numpy(), strict=True):
                maps[at], right = new, np.where(truth[at] > 0.5, new, -SURE)
                if moves := views.moves(right, triple(places[at[0]]), logit(0.8)):
                    places[at[0]] = moves[rng.integers(len(moves))]
        inner = (slice(before, -after) for before, after in views.padding)
        shown = torch.from_numpy(maps[:1, *inner]).sigmoid()
        return functional.interpolate(shown, target.shape[2:]), torch.stack(losses).mean()


def objective_for(card: Card) -> Supervised | SelfSupervised | FloodFilling:
    if card.task == "ffn":
        return FloodFilling(card)
    return SelfSupervised(card) if card.task == "aligner" else Supervised(card)
