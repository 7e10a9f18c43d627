"""Find cortical layers, after Shapson-Coe et al. 2021: dense bands, each between two arcs."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import ndimage
from scipy.spatial import QhullError

from wiremill.analysis.cortical_layers.arcs import PLANE, Arcs, fit_arcs
from wiremill.analysis.cortical_layers.clustering import (
    dense_bands,
    density_clusters,
    step_within,
    steps,
)
from wiremill.analysis.cortical_layers.model import Layers
from wiremill.analysis.cortical_layers.tessellation import (
    dimensions,
    principal_axes,
    soma_volumes,
    strays,
)
from wiremill.errors import WiremillError

_FEWEST, _MOST = 300, 100_000  # somata; of more, a sample is fitted
# Standard errors of a step in density. Somata at random reach about 3.
_CLEAR, _FAINT = 5.5, 3.0
_CLUMPED = 0.85  # the spread of log volumes at one depth: 0.5 to 0.8 in layers, over 0.9 in clumps
_COLUMNS = 16  # parts of the sample, side by side
_ALIKE = 0.75  # the ratio of the outer bands' widths from which they do not tell where the pia is
_OPEN = 0.25  # of a band's width; with less tissue beyond it, it may go on outside the sample
_ASKEW = 0.3  # the least cosine between the layers' normal and a direction given for the pia


@dataclass(frozen=True)
class _Profile:
    """The somata in the order of their depth. `depths` has that of each edge between them."""

    arcs: Arcs
    depths: np.ndarray
    volumes: np.ndarray
    columns: np.ndarray

    def upturned(self) -> Self:
        reverse = -self.depths[::-1], self.volumes[::-1], self.columns[::-1]
        return type(self)(self.arcs.upturned(), *reverse)

    def gaps(self, edges: np.ndarray) -> np.ndarray:
        """By how many standard errors each gap is sparser than both bands beside it."""
        rises = steps(self.volumes, edges, self.columns)
        return np.asarray(np.minimum(-rises[::2], rises[1::2]))

    def widths(self, edges: np.ndarray) -> np.ndarray:
        return np.diff(self.depths[edges])

    def oriented(
        self, edges: np.ndarray, upright: bool, pia: np.ndarray | None
    ) -> tuple[Self, np.ndarray]:
        """The profile and `edges`, pia first. Without `pia`, they are so already if `upright`."""
        down = self.arcs.axes[2]
        if pia is not None and abs(down @ pia) < _ASKEW:
            raise WiremillError(
                f"the pia cannot lie towards {direction(pia)}: "
                f"the cortical layers are stacked along {direction(down)[1]}"
            )
        if upright if pia is None else down @ pia < 0:
            return self, edges
        return self.upturned(), len(self.volumes) - edges[::-1]

    def layers(self, edges: np.ndarray, *warnings: str) -> Layers:
        logs = np.log(self.volumes)
        if (logs - ndimage.uniform_filter1d(logs, len(logs) // 25)).std() > _CLUMPED:
            warnings = ("the somata lie in clumps, so these may be no cortical layers", *warnings)
        return Layers(self.arcs, self.depths[edges], warnings)


def find_layers(somata: np.ndarray, pia: np.ndarray | None = None) -> Layers:
    """The cortical layers of (n, 3) `somata`, x, y, z in nm, in any order and with any repeats.

    `pia` is a unit vector that points roughly towards the pia; without it, that side is inferred.
    """
    somata = np.random.default_rng(0).permutation(np.unique(somata, axis=0))[:_MOST]
    somata = somata[~strays(somata)]
    if len(somata) < _FEWEST:
        return _none(f"{len(somata)} are too few to tell; it takes {_FEWEST}, and better thousands")
    if not (profile := _profile(somata)):
        return _none("they do not fill an area or a volume")
    clusters = density_clusters(profile.volumes)
    three, two = (dense_bands(profile.volumes, clusters, count) for count in (3, 2))
    gaps = profile.gaps(three)
    banded = (gaps > _CLEAR).any()
    if banded and gaps.min() > _FAINT:
        return _of_three_bands(profile, three, pia)
    if (profile.gaps(two) > _CLEAR).any():
        return _of_two_bands(profile, two, pia)
    if banded:
        return _of_three_bands(profile, three, pia)
    return _none("no two dense bands run through the sample with a sparser one between them")


def direction(vector: np.ndarray) -> str:
    """The nearest of +x, -x, +y and so on to an x, y, z `vector`."""
    axis = np.abs(vector).argmax()
    return f"{'+' if vector[axis] > 0 else '-'}{'xyz'[axis]}"


def _none(reason: str) -> Layers:
    return Layers(PLANE, np.zeros(0), (f"the somata show no cortical layers: {reason}",))


def _profile(somata: np.ndarray) -> _Profile | None:
    axes, rank = principal_axes(somata), dimensions(somata)
    try:
        volumes = soma_volumes(somata @ axes[:rank].T)
    except QhullError:
        return None
    if np.count_nonzero(volumes) < _FEWEST / 3:
        return None
    points, volumes = somata[volumes > 0], volumes[volumes > 0]
    arcs = fit_arcs(points, volumes, axes, rank)
    order = np.argsort(arcs.depth(points))
    # A band that reaches the end of the profile takes in the somata on the hull too.
    ends, depths = arcs.depth(somata), arcs.depth(points[order])
    depths = np.r_[ends.min() - 1, (depths[:-1] + depths[1:]) / 2, ends.max() + 1]
    side = round(_COLUMNS ** (1 / (rank - 1)))
    ranks = (points[order] @ arcs.axes[: rank - 1].T).argsort(0).argsort(0) * side // len(points)
    return _Profile(arcs, depths, volumes[order], ranks @ side ** np.arange(rank - 1))


def _of_three_bands(profile: _Profile, edges: np.ndarray, pia: np.ndarray | None) -> Layers:
    """Take three dense bands as L2, L4 and L6, as in the paper. L2 is thinner than L6."""
    first, *_, last = profile.widths(edges)
    profile, edges = profile.oriented(edges, first < last, pia)
    warnings = [
        f"L{layer} is hardly sparser than a band beside it, so its borders are uncertain"
        for layer, gap in zip((3, 5), profile.gaps(edges), strict=True)
        if gap <= _FAINT
    ]
    if pia is None and min(first, last) > _ALIKE * max(first, last):
        warnings.append("the outer bands are alike, so the cortex may be upside down; give --pia")
    elif pia is None and profile.widths(np.array([0, edges[0]]))[0] < _OPEN * min(first, last):
        warnings.append(
            "the somata end at the band that is taken as L2, which could be an L6 that is cut off, "
            "so the cortex may be upside down; give --pia"
        )
    return profile.layers(edges, *warnings)


def _of_two_bands(profile: _Profile, edges: np.ndarray, pia: np.ndarray | None) -> Layers:
    """Take the thicker of two dense bands as L2 to L4, if it is densest below.

    The gap is then L5. One that is far thicker than the other band is more like L3.
    """
    first, _, last = profile.widths(edges)
    profile, edges = profile.oriented(edges, first > last, pia)
    upper, gap, lower = profile.widths(edges)
    parted = np.insert(edges, 1, step_within(profile.volumes, *edges[:2]))
    if upper > lower > gap / 2 and steps(profile.volumes, parted, profile.columns)[0] > _FAINT:
        return profile.layers(
            parted,
            "L2 is not clearly denser than L3, so the thicker of two dense bands is taken as L2 to "
            "L4, and parted where its density rises; check that in the picture",
        )
    return profile.layers(edges, "the somata show only two dense bands, too few to name them")
