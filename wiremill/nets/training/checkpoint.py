"""The state of a training, kept beside its model file."""

import hashlib
import io
import json
import pickle
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from wiremill.engine.fingerprints import digest_of, facts_of
from wiremill.errors import WiremillError
from wiremill.nets.training.examples import Examples
from wiremill.nets.training.recipe import Recipe
from wiremill.volumes.store import Store

CHECKPOINT_VERSION = 2


@dataclass(frozen=True)
class Checkpoint:
    """A state has a `fingerprint` of the settings and the data, and the `edition` of starters."""

    model_url: str

    def __str__(self) -> str:
        return f"{Store(self.model_url)}.checkpoint"

    def save(self, state: dict[str, Any]) -> None:
        (store, name), file = Store.holding(self.model_url), io.BytesIO()
        torch.save({"format_version": CHECKPOINT_VERSION} | state, file)
        store.put(f"{name}.checkpoint", file.getvalue())

    def load(self, device: torch.device) -> dict[str, Any] | None:
        """The last state, or None if training has not begun."""
        store, name = Store.holding(self.model_url)
        if (data := store.get(f"{name}.checkpoint")) is None:
            if store.exists(name):
                raise WiremillError(f"{store / name} exists; choose another output")
            return None
        try:
            state: dict[str, Any] = torch.load(io.BytesIO(data), device, weights_only=True)
        except (RuntimeError, ValueError, EOFError, pickle.UnpicklingError):
            raise WiremillError(f"{self} is damaged; remove it to start again") from None
        if state["format_version"] > CHECKPOINT_VERSION:
            raise WiremillError(f"{self} is from a newer wiremill")
        return {"edition": 1} | state


def fingerprints(recipe: Recipe, rest: list[object], data: Sequence[Examples]) -> dict[int, str]:
    """By a checkpoint's format version. In the first, files count by their paths too."""
    keys = facts_of(recipe)
    del keys["output"]
    for key in ("segment", "synapses"):  # they go on the card, and may be chosen in the end
        keys.pop(key, None)
    placed = [keys, *rest, *([own.identity(placed=True), own.synapses] for own in data)]
    anywhere = [_unplaced(keys), *rest, *([own.identity(), own.synapses] for own in data)]
    return {1: hashlib.sha256(json.dumps(placed).encode()).hexdigest(), 2: digest_of(anywhere)}


def _unplaced(facts: Any) -> Any:
    if isinstance(facts, dict):
        return {key: _unplaced(value) for key, value in facts.items()}
    if isinstance(facts, list):
        return list(map(_unplaced, facts))
    return "file" if isinstance(facts, str) and re.match(r"\w+://", facts) else facts
