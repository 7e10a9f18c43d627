"""The cortical layers that the table of cells takes: a user's choice, or a clear fit."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

import numpy as np

from wiremill.analysis.results import write_result
from wiremill.engine.fingerprints import digest_of
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

if TYPE_CHECKING:
    from wiremill.analysis.cortical_layers.model import Layers


@dataclass(frozen=True)
class GivenLayers:
    digest: str
    layers: "Layers" = field(compare=False)

    @classmethod
    def open(cls, url: str) -> Self:
        layers = read_layers(Store(url))
        if not len(layers.borders):
            raise WiremillError(f"`wiremill layers` found no cortical layers for {Store(url)}")
        return cls(digest_of([layers.to_json()[key] for key in ("borders", "arcs")]), layers)


def fit_layers(somata: np.ndarray, folder: Store) -> None:
    """Fit cortical layers to the (n, 3) `somata`, x, y, z in nm, and store them in `folder`."""
    from wiremill.analysis.cortical_layers.fitting import find_layers
    from wiremill.analysis.cortical_layers.model import LAYERS

    write_result(folder, LAYERS, find_layers(somata).to_json())


def read_layers(folder: Store) -> "Layers":
    from wiremill.analysis.cortical_layers.model import Layers

    return Layers.read(folder)


def fit_warnings(layers: "Layers") -> list[str]:
    """A note on why fitted cortical layers were not used, if they were not."""
    if not layers.warnings:
        return []
    advice = "; to use them anyway, check `wiremill layers`, and give its folder as cells.layers"
    reason = layers.warnings[0] + (advice if len(layers.borders) else "")
    return [f"cells have no cortical layer, as {reason}"]
