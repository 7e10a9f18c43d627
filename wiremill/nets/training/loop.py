"""The training loop: steps, their learning rate, and checkpoints, in one process or several."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from wiremill.errors import WiremillError
from wiremill.nets.training.checkpoint import Checkpoint
from wiremill.nets.training.distributed import ProcessGroup
from wiremill.nets.training.optimiser import Optimiser, rate_share
from wiremill.nets.training.prefetch import prefetched
from wiremill.volumes.store import Store

_CHECKPOINT_SECONDS = 60
_WARM_UP = 0.03  # the share of the steps in which the learning rate rises


def weights_of(net: torch.nn.Module) -> dict[str, np.ndarray]:
    return {name: values.cpu().contiguous().numpy() for name, values in net.state_dict().items()}


class Loop(ABC):
    """A training in progress. A subclass builds a net, calls `_begin`, and defines one step."""

    def __init__(self, output: str, steps: int, learning_rate: float) -> None:
        Store.holding(output)[0].check_writable()
        self.steps, self._learning_rate = steps, learning_rate
        self.group, self.checkpoint = ProcessGroup(), Checkpoint(output)
        self.losses, self.validation = list[float](), dict[int, float]()

    @abstractmethod
    def _draw(self, step: int) -> Any:
        """A step's batch. It must follow from the seed and step, so resuming changes nothing."""

    @abstractmethod
    def _loss(self, batch: Any) -> torch.Tensor: ...

    @abstractmethod
    def _save_model(self, weights: dict[str, np.ndarray]) -> None: ...

    def _begin(
        self, net: torch.nn.Module, origin: dict[str, Any], state: dict[str, Any] | None
    ) -> None:
        """Take up `net`, and go on from a checkpoint's `state` if that has the same `origin`."""
        self.net = net.to(self.group.device, memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        self.optimiser, self._origin = Optimiser(net), origin
        if state:
            self.checkpoint.check(state, origin, net)
            net.load_state_dict(state["net"])
            self.optimiser.restore(state["optimiser"])
            self.losses, self.validation = state["losses"].tolist(), state.get("validation", {})

    @property
    def step(self) -> int:
        return len(self.losses)

    @property
    def progress(self) -> float:
        """Where the coming step lies in the training, between 0 and 1."""
        return (self.step + 1) / (self.steps + 1)

    def run(self, on_step: Callable[[], None] = lambda: None) -> None:
        saved = time.monotonic()
        with prefetched(self._draw, range(self.step, self.steps), self.group.device) as batches:
            for batch in batches:
                self._learn(batch)
                if time.monotonic() - saved > _CHECKPOINT_SECONDS and self.step < self.steps:
                    self.save()
                    saved = time.monotonic()
                on_step()
        self.save()
        if self.group.leads:
            self._save_model(weights_of(self.net))
        self.group.leave()

    def save(self, **more: Any) -> None:
        """Write the checkpoint, with `more` of the state if a subclass has any."""
        if self.group.leads:
            state = {"net": self.net.state_dict(), "optimiser": self.optimiser.state()}
            losses = torch.tensor(self.losses, dtype=torch.float64)
            self.checkpoint.save(state | {"origin": self._origin, "losses": losses} | more)

    def _learn(self, batch: Any) -> None:
        loss = self._loss(batch)
        mean = self.group.mean(loss)
        if not math.isfinite(mean):
            raise WiremillError(f"training diverged at step {self.step}; lower learning_rate")
        self.optimiser.step(loss, self._learning_rate * rate_share(self.progress, _WARM_UP))
        self.losses.append(mean)
