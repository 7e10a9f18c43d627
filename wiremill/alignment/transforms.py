"""Smooth maps of (n, 2) points x, y from one frame to another: polynomials and splines."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """The (n, term) columns 1, x, y, x², xy, y², x³ and so on, of (n, 2) `points`."""
    x, y = points.T
    return np.stack([x ** (n - k) * y**k for n in range(degree + 1) for k in range(n + 1)], 1)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A map whose (term, 2) `coefficients` give x, y for each of `monomials`. Degree 1: affine."""

    coefficients: np.ndarray

    @classmethod
    def affine(cls, matrix: np.ndarray, shift: np.ndarray) -> Polynomial:
        return cls(np.vstack([shift, np.transpose(matrix)]).astype(float))

    @classmethod
    def shift(cls, x: float, y: float) -> Polynomial:
        return cls.affine(np.eye(2), np.array([x, y]))

    @classmethod
    def fit(cls, source: np.ndarray, target: np.ndarray, degree: int) -> Polynomial:
        """The least-squares map from the (n, 2) points `source` to `target`."""
        terms = monomials(source, degree)
        sizes = np.maximum(np.abs(terms).max(0), 1e-12)
        return cls(np.linalg.lstsq(terms / sizes, target)[0] / sizes[:, None])

    @classmethod
    def rigid(cls, source: np.ndarray, target: np.ndarray) -> Polynomial:
        """The turn and shift that bring `source` nearest to `target`."""
        a, b = ((points - points.mean(0)) @ (1, 1j) for points in (source, target))
        matrix = rotation(float(np.angle(np.vdot(a, b))))
        return cls.affine(matrix, target.mean(0) - matrix @ source.mean(0))

    @property
    def degree(self) -> int:
        return (math.isqrt(8 * len(self.coefficients) + 1) - 3) // 2

    @property
    def matrix(self) -> np.ndarray:
        return self.coefficients[1:3].T

    def followed(self, affine: Polynomial) -> Polynomial:
        coefficients = self.coefficients @ affine.coefficients[1:]
        coefficients[0] += affine.coefficients[0]
        return Polynomial(coefficients)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if len(self.coefficients) == 3:
            return np.asarray(points @ self.coefficients[1:] + self.coefficients[0])
        return np.asarray(monomials(points, self.degree) @ self.coefficients)


@dataclass(frozen=True, eq=False)
class Spline:
    """A thin-plate spline: `affine`, plus r² log r from each of `centres` times its `weights`."""

    affine: Polynomial
    centres: np.ndarray
    weights: np.ndarray

    @classmethod
    def through(cls, source: np.ndarray, target: np.ndarray) -> Spline:
        """The spline that takes the (n, 2) `source` exactly to the (n, any) `target`."""
        middle, size = source.mean(0), np.ptp(source)
        terms, bends = monomials((source - middle) / size, 1), _bends(source, source)
        system = np.block([[bends / size**2, terms], [terms.T, np.zeros((3, 3))]])
        weights = np.linalg.solve(system, np.pad(target, [(0, 3), (0, 0)]))[:-3] / size**2
        return cls(Polynomial.fit(source, target - bends @ weights, 1), source, weights)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.affine(points) + _bends(points, self.centres) @ self.weights)


def _bends(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    (x, y), (u, v) = points.T[..., None], centres.T
    squares = (x - u) ** 2 + (y - v) ** 2
    return np.asarray(squares * np.log(np.maximum(squares, 1e-30)) / 2)


@dataclass(frozen=True, eq=False)
class Chain:
    """A transform of several `steps` in turn, for the points within the extent `domain`."""

    steps: tuple[Polynomial | Spline, ...]
    domain: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        for step in self.steps:
            points = step(points)
        return points

    def then(self, *steps: Polynomial | Spline) -> Chain:
        return Chain((*self.steps, *steps), self.domain)

    @cached_property
    def but_last(self) -> Chain:
        """The chain without its last step: for a tile, its lens correction."""
        return Chain(self.steps[:-1], self.domain)

    def followed(self, affine: Polynomial) -> Chain:
        """The chain with `affine` after it, folded into its last step."""
        last = self.steps[-1] if self.steps else Polynomial.shift(0, 0)
        if isinstance(last, Polynomial):
            return self.but_last.then(last.followed(affine))
        weights = last.weights @ affine.coefficients[1:]
        return self.but_last.then(Spline(last.affine.followed(affine), last.centres, weights))

    def grid(self, count: int) -> np.ndarray:
        """The (count², 2) x, y of a grid over the domain, row by row."""
        return np.asarray(self.domain[0] + _unit_grid(count) * self.size)

    def extent(self) -> np.ndarray:
        """The extent of the domain after the transform."""
        return extent_of(self(self.grid(3)))

    @cached_property
    def size(self) -> np.ndarray:
        return np.asarray(self.domain[1] - self.domain[0])

    @cached_property
    def back(self) -> Polynomial:
        """The affine map that is nearest to the chain's inverse."""
        match self.steps:
            case (Polynomial(degree=1) as step,):
                matrix = np.linalg.inv(step.matrix)
                return Polynomial.affine(matrix, -matrix @ step.coefficients[0])
        return Polynomial.fit(self(self.grid(3)), self.grid(3), 1)

    def inverse(self, points: np.ndarray) -> np.ndarray:
        """Map (n, 2) points back: exactly in and near the domain, and what is far stays outside."""
        guess = self.back(points)
        if all(isinstance(step, Polynomial) and step.degree == 1 for step in self.steps):
            return guess
        slack = self.size / 5 + 64
        for _ in range(30):
            near = guess.clip(self.domain[0] - slack, self.domain[1] + slack)
            change = (points - self(near)) @ self.back.matrix.T + near - guess
            guess = guess + change
            if np.abs(change).max(initial=0) < 1e-5:
                break
        return guess


@cache
def _unit_grid(count: int) -> np.ndarray:
    return np.indices((count, count))[::-1].reshape(2, -1).T / (count - 1)


def rotation(angle: float) -> np.ndarray:
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def pixel_domain(width: float, height: float, corner: tuple[float, float] = (0, 0)) -> np.ndarray:
    """The extent of an image, to its pixels' outer edges. `corner` is the first one's x, y."""
    return np.array([[0, 0], [width, height]]) + corner - 0.5


def extent_of(points: np.ndarray) -> np.ndarray:
    """The (2, 2) lowest and highest x, y of (..., 2) `points`."""
    rows = points.reshape(-1, 2)
    return np.stack([rows.min(0), rows.max(0)])


def shared_extent(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The overlap of two extents. Along an axis on which they lie apart, its size is negative."""
    return np.stack([np.maximum(a[0], b[0]), np.minimum(a[1], b[1])])
