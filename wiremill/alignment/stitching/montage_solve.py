"""The montage solve: place a section's tiles from their matches."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from wiremill.alignment.regularised_solver import ADRIFT, Problem, placed
from wiremill.alignment.settings import StitchSettings
from wiremill.alignment.transforms import Chain, Polynomial, monomials, rotation
from wiremill.volumes.rows import Rows

_DEGREES = {"translation": 0, "rigid": 1, "affine": 1, "polynomial": 2}
_SWEEP = 10.0 ** np.arange(1, -4.1, -0.5)  # stiffness, for a tile's usual weight of matches
_SLIGHT = 0.1  # a change of scale that an earlier solve may have left
_SHRINKAGE = 0.02  # smaller tiles always have smaller residuals


@dataclass(frozen=True, eq=False)
class Montage:
    """A solved montage. `places` map each tile's pixels into the section's frame."""

    places: list[Chain]
    stiffness: float
    scale_deviation: float


def solve_montage(places: Sequence[Chain], matches: Rows, settings: StitchSettings) -> Montage:
    """Move tiles from their `places` so that their `matches` meet, after Mahalingam et al. 2021.

    Stiffness falls until the median residual, in pixels, meets its target or the tiles begin to
    deform. A tile without matches stays where it is, and each matched group stays there on average.
    """
    if not matches["w"].sum():
        return Montage(list(places), 0, 0)
    places = places if settings.model == "translation" else _relaxed(places)
    layout = _Layout(places, matches, _DEGREES[settings.model])
    usual = 2 * matches["w"].sum() / len(np.union1d(matches["a"], matches["b"]))
    width = layout.problem.terms[0].shape[1]

    def stiffness(share: float) -> np.ndarray:
        return usual * np.array([ADRIFT, share, share, *[share + 0.01] * 3])[:width]

    problem = layout.problem.robust(stiffness, 1)
    if settings.model == "rigid":
        return Montage(_turned(layout, problem.weights, usual), 0, 0)
    chosen = None
    for share in [settings.stiffness] if settings.stiffness or width == 1 else _SWEEP:
        amounts = problem.solve(stiffness(share or 0))
        residual, (deviation, shrinkage) = np.median(problem.misses(amounts)), layout.scale(amounts)
        if chosen and (deviation > settings.target_scale_deviation or shrinkage > _SHRINKAGE):
            break
        chosen = amounts, float(share or 0), deviation
        if residual <= settings.target_residual:
            break
    assert chosen
    return Montage(layout.moved(chosen[0]), *chosen[1:])


def _relaxed(places: Sequence[Chain]) -> Sequence[Chain]:
    """The places without an earlier solve's slight deformations, to which stiffness would hold.

    Each keeps its middle. What sets one well apart from the rest, such as a half turn, is meant.
    """
    lasts = [place.steps[-1] for place in places]
    affines = [last for last in lasts if isinstance(last, Polynomial) and last.degree == 1]
    if len(affines) < len(lasts):
        return places
    matrices = np.stack([affine.matrix for affine in affines])
    usual = np.median(matrices, 0)
    left, scales, right = np.linalg.svd(usual)
    rest = left @ right if np.allclose(scales, 1, atol=_SLIGHT) else usual
    away = np.abs(matrices - rest).max((1, 2))
    relaxed = list(places)
    for number in np.flatnonzero((away > 1e-9) & (away < 2.5 * _SLIGHT * scales.max())).tolist():
        lens = places[number].but_last
        (middle,) = lens(lens.domain.mean(0)[None])
        shift = affines[number](middle) - rest @ middle
        relaxed[number] = lens.then(Polynomial.affine(rest, shift))
    return relaxed


class _Layout:
    """The `problem` of moving tiles from their `places`. Terms are of x, y in a tile, -1 to 1."""

    def __init__(self, places: Sequence[Chain], matches: Rows, degree: int) -> None:
        self.places, self.matches, self.degree = places, matches, degree
        self.centres = np.concatenate([place(place.domain.mean(0)[None]) for place in places])
        self.half = float(np.ptp(places[0].extent(), axis=0).max() / 2)
        p, q = placed(matches, places)
        terms = self._terms(p, matches["a"]), self._terms(q, matches["b"])
        self.problem = Problem(len(places), matches["a"], matches["b"], terms, q - p, matches["w"])

    def scale(self, amounts: np.ndarray) -> tuple[float, float]:
        """The median absolute deviation of the matched tiles' scales, and how far their median is
        from 1; each along the worse axis."""
        if not self.degree:
            return 0, 0
        matched = np.union1d(self.matches["a"], self.matches["b"])
        scales = np.linalg.norm(np.eye(2) + amounts[matched, 1:3] / self.half, axis=2)
        middle = np.median(scales, 0)
        return float(np.median(np.abs(scales - middle), 0).max()), float(np.abs(middle - 1).max())

    def moved(self, amounts: np.ndarray) -> list[Chain]:
        if self.degree == 2:
            return [self._bent(number, amount) for number, amount in enumerate(amounts)]
        linear = amounts[:, 1:] / self.half if self.degree else np.zeros((len(amounts), 2, 2))
        shifts = amounts[:, 0] - np.einsum("ni,nij->nj", self.centres, linear)
        changes = np.concatenate([shifts[:, None], np.eye(2) + linear], 1)
        return list(map(Chain.followed, self.places, map(Polynomial, changes)))

    def _bent(self, number: int, amounts: np.ndarray) -> Chain:
        """A tile's place with a quadratic, fitted in its own pixels to keep its precision."""
        place = self.places[number]
        lens = place.but_last if isinstance(place.steps[-1], Polynomial) else place
        points = place(grid := place.grid(4))
        moved = points + self._terms(points, np.array(number)) @ amounts
        return lens.then(Polynomial.fit(lens(grid), moved, 2))

    def _terms(self, points: np.ndarray, tiles: np.ndarray) -> np.ndarray:
        return monomials((points - self.centres[tiles]) / self.half, self.degree)


def _turned(layout: _Layout, weights: np.ndarray, usual: float) -> list[Chain]:
    """The tiles' places after rigid moves, by Gauss-Newton: a turn is linear only while small."""
    for _ in range(3):
        problem = replace(layout.problem, weights=weights).rigid()
        amounts = problem.solve(usual * np.array([ADRIFT, ADRIFT, 1e-4]))[..., 0]
        places = turn_about(layout.places, layout.centres, amounts / (1, 1, layout.half))
        layout = _Layout(places, layout.matches, 1)
    return places


def turn_about(places: Sequence[Chain], centres: np.ndarray, moves: np.ndarray) -> list[Chain]:
    """Turn each place about its x, y in `centres`, and shift it. `moves` are x, y and radians."""
    turned = []
    for place, centre, (x, y, angle) in zip(places, centres, moves, strict=True):
        matrix = rotation(angle)
        turned.append(place.followed(Polynomial.affine(matrix, centre - matrix @ centre + (x, y))))
    return turned
