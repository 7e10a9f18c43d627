"""The cortical layers that the table of cells takes: a user's choice, or a fit without doubts."""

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
            raise WiremillError(f"`wiremill layers` found no layers for {Store(url)}")
        return cls(digest_of([layers.to_json()[key] for key in ("borders", "arcs")]), layers)


def fit_layers(somata: np.ndarray, folder: Store) -> None:
    """`somata` are (n, 3), x, y, z in nm."""
    from wiremill.analysis.cortical_layers.fitting import find_layers
    from wiremill.analysis.cortical_layers.model import LAYERS

    write_result(folder, LAYERS, find_layers(somata).to_json())


def read_layers(folder: Store) -> "Layers":
    from wiremill.analysis.cortical_layers.model import Layers

    return Layers.read(folder)


def doubts(layers: "Layers") -> list[str]:
    """Why a fit was not used, if it was not."""
    if not layers.warnings:
        return []
    advice = "; to use them anyway, check `wiremill layers`, and give its folder as cells.layers"
    return [f"cells have no layer, as {layers.warnings[0]}{advice if len(layers.borders) else ''}"]
