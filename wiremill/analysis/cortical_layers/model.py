"""Fitted cortical layers, which can name that of any point, and their file."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from wiremill.analysis.cortical_layers.arcs import Arcs
from wiremill.analysis.results import read_result
from wiremill.errors import DamagedFileError
from wiremill.volumes.store import Store

LAYERS = "layers"
_NAMES = {  # by the number of borders
    6: ("L1", "L2", "L3", "L4", "L5", "L6", "WM"),
    5: ("L1", "L2/3", "L4", "L5", "L6", "WM"),
    4: ("above", "upper band", "between", "lower band", "below"),
    0: ("",),
}


@dataclass(frozen=True)
class Layers:
    """Cortical layers. `borders` are the depths of `arcs` that part them, in nm from the pia on."""

    arcs: Arcs
    borders: np.ndarray
    warnings: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the zones that the borders part. Without borders there is one, unnamed."""
        return _NAMES[len(self.borders)]

    def depth_of(self, points: np.ndarray) -> np.ndarray:
        """How far each of the (n, 3) `points` lies below the first border; NaN if there is none.

        Points are x, y, z, and all is in nm.
        """
        return self.arcs.depth(points) - (self.borders[0] if len(self.borders) else np.nan)

    def layer_of(self, points: np.ndarray) -> np.ndarray:
        """The (n,) name of each point's layer."""
        return np.array(self.names)[np.digitize(self.arcs.depth(points), self.borders)]

    def to_json(self) -> dict[str, Any]:
        return {
            "names": list(self.names),
            "borders": self.borders.tolist(),
            "arcs": {key: value.tolist() for key, value in vars(self.arcs).items()},
            "warnings": list(self.warnings),
        }

    @classmethod
    def read(cls, folder: Store) -> Self:
        """The cortical layers in a folder that `wiremill layers` wrote."""
        stored = read_result(folder, LAYERS)
        try:
            arcs = Arcs(**{key: np.array(value, float) for key, value in stored["arcs"].items()})
            layers = cls(arcs, np.array(stored["borders"], float), tuple(stored["warnings"]))
            layers.layer_of(np.zeros((1, 3)))
        except (AttributeError, KeyError, TypeError, ValueError):
            raise DamagedFileError((folder / f"{LAYERS}.json").url, "is damaged") from None
        return layers
