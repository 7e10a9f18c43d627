"""The regularised least squares that places tiles and sections, after Khairy et al. 2018.

Each picture gets a displacement, made of a few terms, that closes the gaps between matched points.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from wiremill.volumes.rows import Rows, group_starts, groups

ADRIFT = 1e-6  # the stiffness of a shift: it only keeps what nothing else holds where it was
HELD = 1e9  # the stiffness of a picture that must not move
# For each round of a robust solve: the share of the usual stiffness, and the power of a miss
# by which a match loses weight.
_ROUNDS = ((1, 1), (1, 1), (1, 3), (0.1, 2), (0.01, 2), (0.003, 2), (0.003, 3))


@dataclass(frozen=True, eq=False)
class Problem:
    """A sparse least-squares problem in the displacements of `count` pictures.

    Each match asks that `terms[0]` of picture `a`, less `terms[1]` of `b`, make up its `gaps`. `a`,
    `b` and `weights` are (match,), both `terms` (match, term), and `gaps` (match, axis).
    """

    count: int
    a: np.ndarray
    b: np.ndarray
    terms: tuple[np.ndarray, np.ndarray]
    gaps: np.ndarray
    weights: np.ndarray

    @cached_property
    def _design(self) -> sparse.csr_array:
        rows, width = self.terms[0].shape
        columns = np.stack([self.a, self.b], 1)[..., None].astype(np.int32) * width
        columns = (columns + np.arange(width, dtype=np.int32)).ravel()
        values = np.hstack([self.terms[0], -self.terms[1]]).ravel()
        starts = np.arange(rows + 1) * 2 * width
        return sparse.csr_array((values, columns, starts), (rows, self.count * width))

    @cached_property
    def _normal(self) -> tuple[sparse.csc_array, np.ndarray]:
        weighted = (self._design * self.weights[:, None]).T.tocsr()
        return (weighted @ self._design).tocsc(), weighted @ self.gaps

    def solve(self, stiffness: np.ndarray) -> np.ndarray:
        """The (picture, term, axis) amounts. Each costs its `stiffness` times its square."""
        (normal, pull), shape = self._normal, (self.count, self.terms[0].shape[1])
        system = normal + sparse.diags_array(np.broadcast_to(stiffness, shape).ravel())
        return factorise(system)(pull).reshape(*shape, -1)

    def misses(self, amounts: np.ndarray) -> np.ndarray:
        """The (match,) distances that `amounts` leave between matched points."""
        left = self._design @ amounts.reshape(-1, amounts.shape[2]) - self.gaps
        return np.asarray(np.sqrt(np.einsum("ij,ij->i", left, left)))

    def robust(self, stiffness: Callable[[float], np.ndarray], least: float) -> "Problem":
        """The problem with less weight on matches that miss by well over `least` pixels.

        `stiffness` is for a share of the usual weight. Pictures start stiff, or they would bend to
        fit a false pair; and the first weights are mild, as a false match drags true ones along.
        """
        problem = self
        for share, power in _ROUNDS:
            misses = problem.misses(problem.solve(stiffness(share)))
            ratios = np.maximum(misses / max(3 * float(np.median(misses)), least), 1)
            if ratios.max() <= 2 and problem is self:
                break
            problem = replace(self, weights=self.weights / ratios**power)
            problem.__dict__["_design"] = self._design
        return problem

    def rigid(self) -> "Problem":
        """The problem in two shifts and a small turn, with a row for each axis of a match."""

        def rows(terms: np.ndarray) -> np.ndarray:
            one, x, y = terms.T[:3]
            return np.stack([one, 0 * one, -y, 0 * one, one, x], 1).reshape(-1, 3)

        a, b, weights = (column.repeat(2) for column in (self.a, self.b, self.weights))
        terms = rows(self.terms[0]), rows(self.terms[1])
        return Problem(self.count, a, b, terms, self.gaps.reshape(-1, 1), weights)


def factorise(system: sparse.sparray) -> Callable[[np.ndarray], np.ndarray]:
    """The function that solves a symmetric, positive definite `system` for any right side."""
    symmetric = {"SymmetricMode": True}
    return splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=symmetric).solve


def placed(matches: Rows, maps: Sequence[Callable[[np.ndarray], np.ndarray]]) -> list[np.ndarray]:
    """The (match, 2) points `p` and `q` of `matches`, each moved by its picture's map."""
    owners, points = np.append(matches["a"], matches["b"]), np.vstack([matches["p"], matches["q"]])
    for members in groups(owners):
        points[members] = maps[owners[members[0]]](points[members])
    return np.split(points, 2)


def pair_medians(matches: Rows, misses: np.ndarray) -> Rows:
    """For each pair `a`, `b`: its number of `matches`, and their median `residual`."""
    order = np.lexsort([misses, matches["b"], matches["a"]])
    starts = group_starts(matches["a"][order], matches["b"][order])
    counts = np.diff(starts, append=len(order))
    middle = order[starts + counts // 2]
    ends = {end: matches[end][middle] for end in "ab"}
    return ends | {"matches": counts, "residual": misses[middle]}
