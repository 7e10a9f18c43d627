"""Concentric arcs, and their fit to the density of somata. Points are x, y, z in nm."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

_BINS = 80  # of a density profile, over the depth of the somata
_DIRECTIONS = 200  # that are tried, about 10 degrees apart
_BENDS = (-0.6, 0.0, 0.6)  # radians over the sample's half width that are tried with each
_MOST_BEND = 1.2  # so that the centre stays near the sample's edge, or beyond
_SCOUTS = 4000  # somata that judge each try
_STARTS = 3  # the best tries, which are then improved


@dataclass(frozen=True)
class Arcs:
    """Parallel surfaces, which cut the plane of the first and the last axis in concentric circles.

    The rows of the (3, 3) `axes` point along the layers, across them, and down through them at
    `origin`. `curvature` is 1 / radius in nm along each of the first two, and is positive if the
    centre lies below. With the second at 0, these are the arcs of Shapson-Coe et al. 2021.
    """

    origin: np.ndarray
    axes: np.ndarray
    curvature: np.ndarray

    def depth(self, points: np.ndarray) -> np.ndarray:
        """How far each of the (n, 3) `points` lies below the surface through `origin`, in nm."""
        *sideways, depth = self.axes @ (points - self.origin).T
        for aside, curvature in zip(sideways, self.curvature, strict=True):
            # The radius less the distance from the centre, in a form that holds for a plane too.
            distance = np.sqrt((1 - curvature * depth) ** 2 + (curvature * aside) ** 2)
            depth = (2 * depth - curvature * (aside**2 + depth**2)) / (1 + distance)
        return depth

    def upturned(self) -> Self:
        """The same surfaces, with every depth negated."""
        return replace(self, axes=self.axes * [[1], [1], [-1]], curvature=-self.curvature)


PLANE = Arcs(np.zeros(3), np.eye(3), np.zeros(2))


def lamination(depths: np.ndarray, volumes: np.ndarray, step: float) -> float:
    """The Poisson log likelihood that is gained if density may vary with depth.

    `depths` and `volumes` are (n,), one for each soma. The profile has bins of `step` nm, and is
    smoothed over about three of them, so that the gain changes smoothly with the depths.
    """
    bins, rest = np.divmod((depths - depths.min()) / step, 1)
    both, shares = np.append(bins, bins + 1).astype(int), np.append(1 - rest, rest)
    counts, room = (
        ndimage.gaussian_filter1d(np.bincount(both, shares * weights), 1.0) + 1e-9
        for weights in (1, np.tile(volumes / volumes.mean(), 2))
    )
    return float(counts @ np.log(counts / room))


def fit_arcs(points: np.ndarray, volumes: np.ndarray, axes: np.ndarray, rank: int) -> Arcs:
    """The arcs along which the density of the (n, 3) `points` varies least. Either side may be up.

    `points` are in random order, and `axes` are their principal ones. With a `rank` of 2, the arcs
    lie in the plane of the first two.
    """
    origin = points.mean(0)
    reach, step = _scales(points)
    tries = [
        Arcs(origin, _frame(down, axes), np.array([bend / reach, 0]))
        for down in _directions(rank) @ axes
        for bend in _BENDS
    ]
    scouts, room = points[:_SCOUTS], volumes[:_SCOUTS]
    tries.sort(key=lambda arcs: -lamination(arcs.depth(scouts), room, 2 * step))
    fits = [_climbed(arcs, scouts, room, rank) for arcs in tries[:_STARTS]]
    best = max(fits, key=lambda arcs: lamination(arcs.depth(points), volumes, step))
    return _climbed(best, points, volumes, rank)


def _scales(points: np.ndarray) -> tuple[float, float]:
    """The half width of the sample, and the step of its profiles, in nm."""
    spreads = np.sqrt(3 * np.linalg.eigvalsh(np.cov(points.T)).clip(0))
    return float(spreads[2]), float(2 * spreads[1] / _BINS)


def _climbed(start: Arcs, points: np.ndarray, volumes: np.ndarray, rank: int) -> Arcs:
    """The arcs near `start` with the most `lamination`."""
    reach, step = _scales(points)

    def moved(change: np.ndarray) -> Arcs:
        tilt, bend, lean, spin, cross_bend = np.pad(change, (0, 5 - len(change)))
        turn = Rotation.from_rotvec([lean, tilt, 4 * spin]).as_matrix()  # a spin changes little
        bends = (start.curvature * reach + [bend, cross_bend]).clip(-_MOST_BEND, _MOST_BEND)
        return Arcs(start.origin, turn @ start.axes, bends / reach)

    def loss(change: np.ndarray) -> float:
        return -lamination(moved(change).depth(points), volumes, step)

    free = 5 if rank == 3 else 2
    simplex = np.vstack([np.zeros(free), 0.08 * np.eye(free)])
    options = {"initial_simplex": simplex, "xatol": 5e-3, "fatol": 0.2, "maxfev": 300}
    found = optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options)
    return moved(found.x)


def _directions(rank: int) -> np.ndarray:
    """Unit vectors, spread evenly over half a sphere; for a `rank` of 2, over half a circle."""
    if rank == 2:
        angles = np.linspace(0, np.pi, 36, endpoint=False)
        return np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    heights = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    angles, radii = np.arange(_DIRECTIONS) * np.pi * (3 - np.sqrt(5)), np.sqrt(1 - heights**2)
    return np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])


def _frame(down: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Axes for `Arcs`, of which the second is near the sample's thinnest direction."""
    thin = axes[2] if abs(axes[2] @ down) < 0.7 else axes[1]
    along = np.cross(thin, down)
    along /= np.linalg.norm(along)
    return np.array([along, np.cross(down, along), down])
