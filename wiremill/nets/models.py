"""Model files: safetensors weights, with a card that says what they are. Needs no torch."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
import safetensors.numpy
from pydantic import AfterValidator, Field, ValidationInfo, model_validator

from wiremill.engine.settings import Count, Settings, Size, VoxelSize, locate, validate
from wiremill.errors import WiremillError
from wiremill.volumes.box import Resolution, describe, flip
from wiremill.volumes.store import Store

FORMAT_VERSION = 1
STARTER = "starter"
Task = Literal["affinities", "clefts", "partners"]
Precision = Literal["auto", "float32"]
CHANNELS: dict[Task, tuple[int, int]] = {"affinities": (1, 3), "clefts": (1, 1), "partners": (2, 2)}
_TOLERANCE = (2.0, 1.6, 1.6)  # the factor by which a voxel may differ from the model's: z, y, x


def _locate_model(name: str, info: ValidationInfo) -> str:
    return name if name == STARTER else locate(name, info)


ModelName = Annotated[str, AfterValidator(_locate_model)]


class Architecture(Settings):
    """A residual symmetric U-Net."""

    widths: Annotated[tuple[Count, ...], Field(min_length=1, max_length=7)] = (16, 32, 48, 64)
    """Feature maps at each level. Each level halves x and y."""
    flat_levels: Annotated[int, Field(ge=0)] = 1
    """How many of the finest levels see one section at a time, because sections are thick."""

    @property
    def unit(self) -> int:
        return 1 << len(self.widths) - 1

    def check_patch(self, patch: tuple[int, int, int]) -> None:
        if patch[0] % self.unit or patch[1] % self.unit:
            raise ValueError(f"a patch's x and y must be multiples of {self.unit} for this net")


class Card(Settings):
    """What a model file says about itself. Sizes are x, y, z."""

    format_version: int = FORMAT_VERSION
    task: Task
    architecture: Architecture
    resolution: VoxelSize
    patch: Size
    steps: int
    credit: str = ""

    @model_validator(mode="after")
    def _patch_fits(self) -> Self:
        self.architecture.check_patch(self.patch)
        return self


@dataclass(frozen=True)
class Model:
    """A checked reference to a model file, small enough to hand to every task."""

    url: str
    card: Card
    digest: str

    @classmethod
    def open(cls, name: str, task: Task) -> Self:
        """Read the starter model for `task`, or the file at a URL, and check that it is whole."""
        starter = Path(__file__).parent / "starters" / f"{task}.safetensors"
        url = f"file://{starter}" if name == STARTER else name
        data = _download(url)
        card = _card(data, url)
        if card.task != task:
            raise WiremillError(f"{Store(url)} is a model for {card.task}, not for {task}")
        _check_weights(safetensors.numpy.load(data), card, url)
        return cls(url, card, _digest(data))

    def check_fits(self, resolution: Resolution) -> None:
        own = flip(self.card.resolution)
        if (np.abs(np.log(np.divide(resolution, own))) > np.log(_TOLERANCE)).any():
            raise WiremillError(
                f"the {self.card.task} model is for voxels of {describe(own)} nm, but the image's "
                f"are {describe(resolution)} nm; choose a nearer scale with inputs.resolution, "
                "or make a model with `wiremill train`"
            )

    def weights(self) -> dict[str, np.ndarray]:
        data = _download(self.url)
        if _digest(data) != self.digest:
            raise WiremillError(f"{Store(self.url)} changed during the run; run the spec again")
        return safetensors.numpy.load(data)


def save_model(url: str, card: Card, weights: dict[str, np.ndarray]) -> None:
    store, name = Store.holding(url)
    store.put(name, safetensors.numpy.save(weights, {"wiremill": card.model_dump_json()}))


def _download(url: str) -> bytes:
    store, name = Store.holding(url)
    data = store.get(name)
    if data is None:
        raise WiremillError(
            f"there is no model file at {Store(url)}; the built-in one is {STARTER}"
        )
    return data


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def _card(data: bytes, url: str) -> Card:
    try:
        safetensors.deserialize(data)
        header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
        keys = json.loads(header["__metadata__"]["wiremill"])
        newer = keys["format_version"] > FORMAT_VERSION
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError):
        raise WiremillError(
            f"{Store(url)} is not a whole wiremill model file; `wiremill train` writes those, "
            "and pickled torch files are never loaded"
        ) from None
    if newer:
        raise WiremillError(f"{Store(url)} was written by a newer wiremill; upgrade to use it")
    return validate(Card, keys, None)


def _check_weights(weights: dict[str, np.ndarray], card: Card, url: str) -> None:
    """The quick part of what loading checks, so that `check` need not import torch."""
    widths, (inputs, outputs) = card.architecture.widths, CHANNELS[card.task]
    expected = {"stem.weight": (widths[0], inputs), "head.weight": (outputs, widths[0])}
    for level, width in enumerate(widths):
        expected[f"down.{level}.last.0.weight"] = (width, width)
    for name, shape in expected.items():
        if name not in weights or weights[name].shape[:2] != shape:
            raise WiremillError(
                f"the weights in {Store(url)} do not fit its architecture at {name}"
            )
    if not all(np.isfinite(array).all() for array in weights.values()):
        raise WiremillError(f"the weights in {Store(url)} hold NaN or infinite values")
