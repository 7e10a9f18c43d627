"""The training loop, with checkpoints."""

import hashlib
import io
import json
import math
import time
from collections.abc import Callable

import numpy as np
import torch
from torch.nn import functional

from wiremill.errors import WiremillError
from wiremill.nets.device import best_device, has_fast_bfloat16
from wiremill.nets.examples import Examples
from wiremill.nets.models import Card, Model, save_model
from wiremill.nets.optimiser import Optimiser
from wiremill.nets.recipe import Recipe
from wiremill.nets.unet import UNet
from wiremill.volumes.box import describe, flip
from wiremill.volumes.store import Store

CHECKPOINT_VERSION = 1
_CHECKPOINT_SECONDS = 60
_WARM_UP = 0.03
# Batches are tiny, so their statistics differ from the running ones that inference uses.
# The last part of training fixes the statistics, and lets the weights adapt to them.
_FIXED_NORMS = 0.3


class Training:
    """A recipe in progress. Examples follow from the seed and step, so resuming changes nothing."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.volumes = [Examples(v, recipe.task, flip(recipe.patch)) for v in recipe.volumes]
        start = Model.open(recipe.start_from, recipe.task) if recipe.start_from else None
        self.card = self._card(start)
        facts: list[object] = [recipe.model_dump(exclude={"output"}), start and start.digest]
        facts += [[volume.identity, volume.synapses] for volume in self.volumes]
        self.fingerprint = hashlib.sha256(json.dumps(facts).encode()).hexdigest()

        torch.manual_seed(recipe.seed)
        self.device = best_device()
        self.net = UNet(self.card.architecture, recipe.task)
        if start:
            self.net.load_state_dict({k: torch.tensor(v) for k, v in start.weights().items()})
        self.net.to(self.device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self.optimiser = Optimiser(self.net)
        self.store, self.name = Store.holding(recipe.output)
        self.step = 0
        self._resume()

    def run(self, on_step: Callable[[int, float], None] = lambda step, loss: None) -> None:
        saved = time.monotonic()
        while self.step < self.recipe.steps:
            loss = self._learn()
            self.step += 1
            if time.monotonic() - saved > _CHECKPOINT_SECONDS or self.step == self.recipe.steps:
                self.checkpoint()
                saved = time.monotonic()
            on_step(self.step, loss)
        weights = {k: v.cpu().contiguous().numpy() for k, v in self.net.state_dict().items()}
        save_model(self.recipe.output, self.card, weights)

    def checkpoint(self) -> None:
        file = io.BytesIO()
        state = {"net": self.net.state_dict(), "optimiser": self.optimiser.state()}
        labels = {"format_version": CHECKPOINT_VERSION, "fingerprint": self.fingerprint}
        torch.save({**labels, **state, "step": self.step}, file)
        self.store.put(f"{self.name}.checkpoint", file.getvalue())

    def _resume(self) -> None:
        data = self.store.get(f"{self.name}.checkpoint")
        if data is None:
            if self.store.exists(self.name):
                raise WiremillError(f"{self.store / self.name} exists; choose another output")
            return
        state = torch.load(io.BytesIO(data), map_location=self.device, weights_only=True)
        if state["format_version"] > CHECKPOINT_VERSION:
            raise WiremillError(f"{self.store / self.name}.checkpoint is from a newer wiremill")
        if state["fingerprint"] != self.fingerprint:
            raise WiremillError(
                f"{self.store / self.name}.checkpoint comes from other settings or data; "
                "choose another output, or remove the model and its checkpoint"
            )
        self.net.load_state_dict(state["net"])
        self.optimiser.restore(state["optimiser"])
        self.step = state["step"]

    def _learn(self) -> float:
        recipe, progress = self.recipe, (self.step + 1) / (self.recipe.steps + 1)
        rate = min(progress / _WARM_UP, 1, (1 - progress) / 0.7)
        self.net.train(progress < 1 - _FIXED_NORMS)

        inputs, target, weight = self._batch()
        with torch.autocast(self.device.type, torch.bfloat16, has_fast_bfloat16(self.device)):
            logits = self.net(inputs.contiguous(memory_format=torch.channels_last_3d))
        loss = functional.binary_cross_entropy_with_logits(logits.float(), target, weight)
        if not math.isfinite(loss.item()):
            raise WiremillError(f"training diverged at step {self.step}; lower learning_rate")
        self.optimiser.step(loss, recipe.learning_rate * rate)
        return loss.item()

    def _batch(self) -> list[torch.Tensor]:
        rng = np.random.default_rng([self.recipe.seed, self.step])
        odds = np.array([volume.weight for volume in self.recipe.volumes])
        chosen = rng.choice(len(odds), self.recipe.batch_size, p=odds / odds.sum())
        examples = [self.volumes[index].draw(rng) for index in chosen]
        parts = zip(*examples, strict=True)
        return [torch.from_numpy(np.stack(part)).to(self.device, torch.float32) for part in parts]

    def _card(self, start: Model | None) -> Card:
        recipe, first = self.recipe, self.volumes[0].image
        for volume in self.volumes:
            if not np.allclose(volume.image.resolution, first.resolution, rtol=0.25):
                raise WiremillError(
                    f"{volume.image.store} has voxels of {describe(volume.image.resolution)} nm, "
                    f"too far from the {describe(first.resolution)} nm of {first.store}"
                )
        architecture = start.card.architecture if start else recipe.architecture
        try:
            architecture.check_patch(recipe.patch)
        except ValueError as error:
            raise WiremillError(f"patch: {error}") from None
        return Card(
            task=recipe.task,
            architecture=architecture,
            resolution=flip(first.resolution),
            patch=recipe.patch,
            steps=recipe.steps + (start.card.steps if start else 0),
            credit=recipe.credit or (start.card.credit if start else ""),
        )
