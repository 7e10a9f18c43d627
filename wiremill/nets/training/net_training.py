"""`wiremill train` for U-Nets, aligners and flood-filling nets."""

import math
import time
from collections.abc import Callable, Sequence

import numpy as np
import torch

from wiremill.errors import WiremillError
from wiremill.nets.device import has_fast_bfloat16
from wiremill.nets.models import FORMAT_VERSION, Card, save_model
from wiremill.nets.starters import STARTER
from wiremill.nets.training import calibration, tissue_examples
from wiremill.nets.training.augment import PLAIN
from wiremill.nets.training.checkpoint import Checkpoint, origin_of
from wiremill.nets.training.distributed import ProcessGroup
from wiremill.nets.training.examples import Example, Examples
from wiremill.nets.training.loop import _CHECKPOINT_SECONDS, _DECAY, _WARM_UP
from wiremill.nets.training.losses import Judged, lesson_for
from wiremill.nets.training.optimiser import Optimiser
from wiremill.nets.training.prefetch import prefetched
from wiremill.nets.training.recipe import Recipe, Volume
from wiremill.nets.training.starting_model import inherit_weights, new_card, starting_model
from wiremill.volumes.box import flip
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_VALIDATIONS, _VALIDATION_PATCHES, _SHOWN = 20, 16, 3


class Training:
    """A recipe in progress. Examples follow from the seed and step, so resuming changes nothing."""

    def __init__(self, recipe: Recipe, as_layers: Callable[[Volume], Volume] = lambda v: v) -> None:
        self.recipe = recipe
        Store.holding(recipe.output)[0].check_writable()
        self.team, self.checkpoint = ProcessGroup(), Checkpoint(recipe.output)
        state = self.checkpoint.load(self.team.device)
        volumes = list(map(as_layers, recipe.volumes))
        voxel = recipe.resolution or flip(Layer.open(str(volumes[0].image)).resolution)
        # When checkpoints had format version 1, there was no starter for isotropic voxels.
        had_one_starter = state and "card" not in state and state.get("edition", 1) == 1
        start = starting_model(recipe, None if had_one_starter else flip(voxel))
        self.start, self.card = start, new_card(recipe, voxel, start)
        if state and "card" in state and recipe.start_from == STARTER:  # it may be another by now
            began = Card.model_validate_json(state["card"])
            chosen = {"segment": recipe.segment, "synapses": recipe.synapses}
            self.card = began.model_copy(update=chosen)
        self.volumes = self._open(volumes)
        if recipe.task == "tissue" and recipe.steps:
            untaught = tissue_examples.untaught({n for own in self.volumes for n in own.strokes})
            self.card = self.card.model_copy(update={"untaught": untaught})
        held_out = self._open(list(map(as_layers, recipe.validation)))
        rng, count = np.random.default_rng(0), _VALIDATION_PATCHES if held_out else _SHOWN
        sources = held_out or self.volumes
        self.probes = [sources[n % len(sources)].draw(PLAIN, rng) for n in range(count)]

        named = start and recipe.start_from != STARTER and start.digest
        data = [[volume.identity(), volume.synapses] for volume in self.volumes]
        self._origin = origin_of(recipe, [named, self.team.size, data])

        torch.manual_seed(recipe.seed)
        self.lesson = lesson_for(self.card)
        self.net = self.lesson.net
        if start and not state:
            inherit_weights(self.net, self.card, start)
        self.net.to(self.team.device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self.optimiser = Optimiser(self.net)
        self.losses, self.validation = list[float](), dict[int, float]()
        if state:
            self.checkpoint.check(state, self._origin, self.net)
            self.net.load_state_dict(state["net"])
            self.optimiser.restore(state["optimiser"])
            self.losses, self.validation = state["losses"].tolist(), state["validation"]
        self.shared = self.team.share(self.lesson)

    @property
    def step(self) -> int:
        return len(self.losses)

    def run(self, on_step: Callable[[], None] = lambda: None) -> None:
        steps, saved = self.recipe.steps, time.monotonic()
        if not steps:
            self._calibrate_start()
            return
        with prefetched(self._batch, range(self.step, steps), self.team.device) as batches:
            for examples in batches:
                self.losses.append(self._learn(examples))
                due = self.step % max(steps // _VALIDATIONS, 50) == 0 or self.step == steps
                if self.recipe.validation and due and self.team.leads:
                    self.validation[self.step] = self._validate()
                if time.monotonic() - saved > _CHECKPOINT_SECONDS and self.step < steps:
                    self.save()
                    saved = time.monotonic()
                on_step()
        self.save()
        if self.team.leads:
            weights = {k: v.cpu().contiguous().numpy() for k, v in self.net.state_dict().items()}
            save_model(self.recipe.output, self._calibrated(self.card, weights), weights)
        self.team.leave()

    def _calibrated(self, card: Card, weights: dict[str, np.ndarray]) -> Card:
        """`card`, with what `weights` need to run in 8-bit integers on this recipe's examples."""
        if not calibration.can_calibrate(card):
            return card
        inputs = [self._draw(0, step)[0] for step in range(calibration.EXAMPLES)]
        return calibration.calibrated(card, weights, [own.astype(np.float32) for own in inputs])

    def save(self) -> None:
        """Write the checkpoint and the page."""
        from wiremill.nets.training.training_page import write_page

        if not self.team.leads:
            return
        state = {"net": self.net.state_dict(), "optimiser": self.optimiser.state()}
        losses = torch.tensor(self.losses, dtype=torch.float64)
        about = {"origin": self._origin, "card": self.card.model_dump_json()}
        self.checkpoint.save(state | about | {"losses": losses, "validation": self.validation})
        samples = [(*probe, self._predict(probe)[0]) for probe in self.probes[:_SHOWN]]
        write_page(self.recipe, self.card, self.losses, self.validation, samples)

    def _calibrate_start(self) -> None:
        assert self.start
        weights, card = self.start.weights(), self.start.card
        if card.task != self.recipe.task:
            raise WiremillError(f"start_from is a model for {card.task}; set the task to that")
        card = self._calibrated(card.model_copy(update={"format_version": FORMAT_VERSION}), weights)
        if self.team.leads:
            save_model(self.recipe.output, card, weights, self.start.join_weights())
        self.team.leave()

    def _open(self, volumes: Sequence[Volume]) -> list[Examples]:
        return [Examples(volume, self.recipe, self.card) for volume in volumes]

    def _learn(self, examples: Sequence[Example]) -> float:
        recipe, progress = self.recipe, (self.step + 1) / (self.recipe.steps + 1)
        rate = min(progress / _WARM_UP, 1, (1 - progress) / _DECAY)
        self.lesson.train()
        # Batches are tiny, so their statistics differ from the running ones that inference uses.
        # The last part of training fixes the statistics, and lets the weights adapt to them.
        self.net.train(progress < 1 - recipe.fixed_norms)
        loss = self._loss(self.shared, examples)[1]
        mean = self.team.mean(loss)
        if not math.isfinite(mean):
            raise WiremillError(f"training diverged at step {self.step}; lower learning_rate")
        self.optimiser.step(loss, recipe.learning_rate * rate)
        return mean

    def _batch(self, step: int) -> list[Example]:
        first = self.team.rank * self.recipe.batch_size
        return [self._draw(first + n, step) for n in range(self.recipe.batch_size)]

    def _draw(self, slot: int, step: int) -> Example:
        rng = np.random.default_rng([self.recipe.seed, step, slot])
        odds = np.array([volume.weight for volume in self.recipe.volumes])
        volume = self.volumes[rng.choice(len(odds), p=odds / odds.sum())]
        return volume.draw(self.recipe.augment, rng)

    def _loss(self, lesson: torch.nn.Module, examples: Sequence[Example]) -> Judged:
        device = self.team.device
        parts = (np.stack(part, dtype=np.float32) for part in zip(*examples, strict=True))
        mixed = self.recipe.precision == "auto" and has_fast_bfloat16(device)
        with torch.autocast(device.type, torch.bfloat16, mixed):
            return lesson(*(torch.from_numpy(part).to(device) for part in parts))

    @torch.no_grad()
    def _predict(self, example: Example) -> tuple[np.ndarray, float]:
        answer, loss = self._loss(self.lesson.eval(), [example])
        return answer[0].cpu().numpy(), loss.item()

    def _validate(self) -> float:
        return float(np.mean([self._predict(probe)[1] for probe in self.probes]))
