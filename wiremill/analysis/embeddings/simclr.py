"""Train an encoder by SimCLR (Chen et al. 2020)."""

import math

import numpy as np
import torch
from torch.nn import functional

from wiremill.analysis.embeddings.blocks import Segmented
from wiremill.analysis.embeddings.model import Encoder, EncoderCard, EncoderModel
from wiremill.analysis.embeddings.net import new_net
from wiremill.analysis.embeddings.pairs import Pairs
from wiremill.analysis.embeddings.recipe import EmbeddingRecipe, SegmentedVolume
from wiremill.engine.fingerprints import facts_of
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError
from wiremill.nets.device import mixed_precision
from wiremill.nets.inference.predictor import load_weights
from wiremill.nets.models import save_model
from wiremill.nets.starters import STARTER
from wiremill.nets.training.checkpoint import origin_of
from wiremill.nets.training.loop import Loop
from wiremill.volumes.box import Box, describe
from wiremill.volumes.contents import voxel_digest
from wiremill.volumes.layer import Layer


def contrastive_loss(vectors: torch.Tensor, temperature: float) -> torch.Tensor:
    """NT-Xent of (2, pairs, dimensions) vectors: how badly each finds its twin among all others."""
    units = functional.normalize(vectors.flatten(0, 1))
    likeness = (units @ units.T / temperature).fill_diagonal_(-math.inf)
    twins = torch.arange(len(units), device=units.device).roll(vectors.shape[1])
    return functional.cross_entropy(likeness, twins)


class EmbeddingTraining(Loop):
    """Teaches an encoder to give like vectors for two views of one cell, and only for those."""

    def __init__(self, recipe: EmbeddingRecipe) -> None:
        super().__init__(recipe.output, recipe.steps, recipe.learning_rate)
        self.recipe = recipe
        start = EncoderModel.open(recipe.start_from) if recipe.start_from else None
        self.card = EncoderCard(
            encoder=start.card.encoder if start else recipe.encoder,
            steps=recipe.steps + (start.card.steps if start else 0),
            credit=recipe.credit or (start.card.credit if start else ""),
        )
        volumes = [_open(volume, self.card.encoder) for volume in recipe.volumes]
        self.pairs = Pairs(volumes, recipe.reach, recipe.seed)
        named = start if recipe.start_from != STARTER else None
        origin = origin_of(recipe, [facts_of([named, *volumes]), self.group.size])

        torch.manual_seed(recipe.seed)
        net = new_net(self.card.encoder)
        if start:
            load_weights(net, start).train()
        self._begin(net, origin, self.checkpoint.load(self.group.device))
        self._shared = self.group.share(net)

    def _draw(self, step: int) -> np.ndarray:
        rng = np.random.default_rng([self.recipe.seed, step, self.group.rank])
        return self.pairs.draw(step, self.recipe.batch_size, rng)

    def _loss(self, batch: np.ndarray) -> torch.Tensor:
        with mixed_precision(self.group.device, self.recipe.precision):
            vectors = self._shared(torch.from_numpy(batch).flatten(0, 1).to(self.group.device))
        return contrastive_loss(vectors.float().unflatten(0, (2, -1)), self.recipe.temperature)

    def _save_model(self, weights: dict[str, np.ndarray]) -> None:
        save_model(self.recipe.output, self.card, weights)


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
