"""The state of a training, kept beside its model file."""

import io
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError

from wiremill.engine.fingerprints import digest_of
from wiremill.engine.settings import Settings, dotted
from wiremill.errors import WiremillError, note, refuse_newer
from wiremill.nets.models import check_unused
from wiremill.volumes.store import Store

CHECKPOINT_VERSION = 3
_ON_THE_CARD = ("output", "segment", "synapses")  # keys that may still be chosen in the end


def origin_of(recipe: Settings, data: object) -> dict[str, Any]:
    """What a checkpoint records of its training: the `settings`, the keys that the user has
    `written`, and a digest of the `data`. Files count by their content, which `data` must cover."""
    dumps = (recipe.model_dump(mode="json", exclude_unset=unset) for unset in (False, True))
    settings, written = (dotted(_unplaced(keys)) for keys in dumps)
    written_keys = [key for key in written if key.partition(".")[0] not in _ON_THE_CARD]
    return {"settings": settings, "written": written_keys, "data": digest_of(data)}


@dataclass(frozen=True)
class Checkpoint:
    """The file beside a model with a training's `origin`, `net`, `optimiser` and `losses`."""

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
            check_unused(self.model_url)
            return None
        try:
            state: dict[str, Any] = torch.load(io.BytesIO(data), device, weights_only=True)
        except (RuntimeError, ValueError, EOFError, pickle.UnpicklingError):
            raise WiremillError(f"{self} is damaged; remove it to start again") from None
        refuse_newer(self, state["format_version"], CHECKPOINT_VERSION)
        return state

    def check(
        self, state: Mapping[str, Any], origin: Mapping[str, Any], net: torch.nn.Module
    ) -> None:
        """Refuse to go on from `state` with other data, or with other keys than it began with.

        A key that neither spec has may have another default by now, and does not count.
        """
        shapes = [{k: v.shape for k, v in of.items()} for of in (state["net"], net.state_dict())]
        steps, done = origin["settings"]["steps"], len(state["losses"])
        fits = shapes[0] == shapes[1] and done <= steps
        if began := state.get("origin"):
            keys = {*began["written"], *origin["written"]}
            same = all(began["settings"].get(key) == origin["settings"].get(key) for key in keys)
            fits = fits and same and began["data"] == origin["data"]
        else:  # format versions 1 and 2 have only a digest, which no later release can work out
            fits = fits and (done == steps or not Store.exists(*Store.holding(self.model_url)))
        if not fits:
            raise WiremillError(
                f"{self} comes from other settings, data or a different number of processes; "
                "choose another output, or remove the model and its checkpoint"
            )
        self._check_model(state["net"])
        if not began:
            note(f"{self} is of an earlier release, and is taken to be of this spec and these data")

    def _check_model(self, weights: Mapping[str, torch.Tensor]) -> None:
        """Refuse a model file with other `weights`, as a training ends by writing its own."""
        if (data := Store.get(*Store.holding(self.model_url))) is None:
            return
        with suppress(SafetensorError):
            stored = safetensors.torch.load(data)
            if stored.keys() == weights.keys() and all(
                torch.equal(stored[name], weights[name].cpu()) for name in stored
            ):
                return
        raise WiremillError(f"{Store(self.model_url)} is not the model of {self}; move it away")


def _unplaced(keys: Any) -> Any:
    """Nested `keys` without their URLs, as files count by their content and may be moved."""
    if isinstance(keys, dict):
        return {key: _unplaced(value) for key, value in keys.items()}
    if isinstance(keys, list):
        return {str(number): _unplaced(value) for number, value in enumerate(keys)}
    return "file" if isinstance(keys, str) and "://" in keys else keys
