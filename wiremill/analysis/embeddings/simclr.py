"""Train an encoder by SimCLR (Chen et al. 2020)."""

import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from wiremill.analysis.embeddings.blocks import Segmented
from wiremill.analysis.embeddings.model import Encoder, EncoderCard, EncoderModel
from wiremill.analysis.embeddings.net import new_net, trained_net
from wiremill.analysis.embeddings.pairs import Pairs
from wiremill.analysis.embeddings.recipe import EmbeddingRecipe, SegmentedVolume
from wiremill.engine.fingerprints import facts_of
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError
from wiremill.nets.device import has_fast_bfloat16
from wiremill.nets.starters import STARTER
from wiremill.nets.training.checkpoint import Checkpoint, origin_of
from wiremill.nets.training.distributed import ProcessGroup
from wiremill.nets.training.optimiser import Optimiser
from wiremill.nets.training.prefetch import prefetched
from wiremill.volumes.box import Box, describe
from wiremill.volumes.contents import voxel_digest
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_CHECKPOINT_SECONDS = 60
_WARM_UP, _DECAY = 0.03, 0.7  # the shares of the steps in which the learning rate rises, and falls


def contrastive_loss(vectors: torch.Tensor, temperature: float) -> torch.Tensor:
    """NT-Xent of (2, pairs, dimensions) vectors: how badly each finds its twin among all others."""
    units = functional.normalize(vectors.flatten(0, 1))
    likeness = (units @ units.T / temperature).fill_diagonal_(-math.inf)
    twins = torch.arange(len(units), device=units.device).roll(vectors.shape[1])
    return functional.cross_entropy(likeness, twins)


class EmbeddingTraining:
    """A recipe in progress. Examples follow from the seed and step, so resuming changes nothing."""

    def __init__(self, recipe: EmbeddingRecipe) -> None:
        Store.holding(recipe.output)[0].check_writable()
        self.recipe, self.team, self.checkpoint = recipe, ProcessGroup(), Checkpoint(recipe.output)
        start = EncoderModel.open(recipe.start_from) if recipe.start_from else None
        self.card = EncoderCard(
            encoder=start.card.encoder if start else recipe.encoder,
            steps=recipe.steps + (start.card.steps if start else 0),
            credit=recipe.credit or (start.card.credit if start else ""),
        )
        volumes = [_open(own, self.card.encoder) for own in recipe.volumes]
        self.pairs = Pairs(volumes, recipe.reach, recipe.seed)
        named = start if recipe.start_from != STARTER else None
        self.origin = origin_of(recipe, [facts_of([named, *volumes]), self.team.size])

        torch.manual_seed(recipe.seed)
        self.net = trained_net(start) if start else new_net(self.card.encoder)
        self.net.to(self.team.device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self.optimiser, self.losses = Optimiser(self.net), list[float]()
        if state := self.checkpoint.load(self.team.device):
            self.checkpoint.check(state, self.origin, self.net)
            self.net.load_state_dict(state["net"])
            self.optimiser.restore(state["optimiser"])
            self.losses = state["losses"].tolist()

    @property
    def step(self) -> int:
        return len(self.losses)

    def run(self, on_step: Callable[[], None] = lambda: None) -> None:
        shared, saved = self.team.share(self.net), time.monotonic()
        steps = range(self.step, self.recipe.steps)
        with prefetched(self._draw, steps, self.team.device) as batches:
            for views in batches:
                self.losses.append(self._learn(shared, views))
                if time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    self.save()
                    saved = time.monotonic()
                on_step()
        self.save()
        if self.team.leads:
            weights = {k: v.cpu().contiguous().numpy() for k, v in self.net.state_dict().items()}
            self.card.save(self.recipe.output, weights)
        self.team.leave()

    def save(self) -> None:
        if self.team.leads:
            state = {"net": self.net.state_dict(), "optimiser": self.optimiser.state()}
            losses = torch.tensor(self.losses, dtype=torch.float64)
            self.checkpoint.save(state | {"origin": self.origin, "losses": losses})

    def _draw(self, step: int) -> np.ndarray:
        rng = np.random.default_rng([self.recipe.seed, step, self.team.rank])
        return self.pairs.draw(step, self.recipe.batch_size, rng)

    def _learn(self, net: nn.Module, views: np.ndarray) -> float:
        recipe, device = self.recipe, self.team.device
        mixed = recipe.precision == "auto" and has_fast_bfloat16(device)
        with torch.autocast(device.type, torch.bfloat16, mixed):
            vectors = net(torch.from_numpy(views).flatten(0, 1).to(device))
        loss = contrastive_loss(vectors.float().unflatten(0, (2, -1)), recipe.temperature)
        if not math.isfinite(mean := self.team.mean(loss)):
            raise WiremillError(f"training diverged at step {self.step}; lower learning_rate")
        progress = (self.step + 1) / (recipe.steps + 1)
        rate = min(progress / _WARM_UP, 1, (1 - progress) / _DECAY)
        self.optimiser.step(loss, recipe.learning_rate * rate)
        return mean


def _open(volume: SegmentedVolume, encoder: Encoder) -> Segmented:
    labels = Layer.open(volume.labels)
    image = Layer.open(volume.image, resolution=labels.resolution)
    if labels.channels > 1 or np.dtype(labels.dtype).kind == "f":
        raise WiremillError(f"{labels.store} must hold cell ids: one channel of whole numbers")
    if image.channels > 1 or image.labels:
        raise WiremillError(f"{image.store} must be an image of one channel")
    both = labels.bounds & image.bounds
    box = Box.from_xyz(volume.bbox) if volume.bbox else both
    if not box.size or box not in both:
        raise WiremillError(
            f"{image.store} covers {image.bounds} and {labels.store} {labels.bounds}, at "
            f"{describe(labels.resolution)} nm; they must overlap, and hold the bbox"
        )
    seen = Feed(image, box, voxel_digest(image), inverted=volume.invert)
    return Segmented(seen, Feed(labels, box, voxel_digest(labels)), None, encoder)
