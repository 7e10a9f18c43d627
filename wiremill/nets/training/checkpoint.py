"""The state of a training, kept beside its model file."""

import io
import pickle
from dataclasses import dataclass
from typing import Any

import torch

from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

CHECKPOINT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """`fingerprint` stands for the settings and the data."""

    model_url: str
    fingerprint: str

    def save(self, state: dict[str, Any]) -> None:
        (store, name), file = Store.holding(self.model_url), io.BytesIO()
        labels = {"format_version": CHECKPOINT_VERSION, "fingerprint": self.fingerprint}
        torch.save(labels | state, file)
        store.put(f"{name}.checkpoint", file.getvalue())

    def load(self, device: torch.device) -> dict[str, Any] | None:
        """The last state, or None if training has not begun."""
        store, name = Store.holding(self.model_url)
        data, shown = store.get(f"{name}.checkpoint"), f"{store / name}.checkpoint"
        if data is None:
            if store.exists(name):
                raise WiremillError(f"{store / name} exists; choose another output")
            return None
        try:
            state: dict[str, Any] = torch.load(io.BytesIO(data), device, weights_only=True)
        except (RuntimeError, ValueError, EOFError, pickle.UnpicklingError):
            raise WiremillError(f"{shown} is damaged; remove it to start again") from None
        if state["format_version"] > CHECKPOINT_VERSION:
            raise WiremillError(f"{shown} is from a newer wiremill")
        if state["fingerprint"] != self.fingerprint:
            raise WiremillError(
                f"{shown} comes from other settings, data or a different number of processes; "
                "choose another output, or remove the model and its checkpoint"
            )
        return state
