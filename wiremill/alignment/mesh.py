"""The smoothness penalty: an elastic sheet over a section, cut wherever there is no tissue."""

from collections.abc import Callable
from functools import cached_property

import cv2
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from wiremill.alignment.field import Field, sample
from wiremill.alignment.window import Window

SPACING = 4  # pixels between nodes
_CUT = 1e-5  # what is left of a link through a defect: it only places the nodes within
_BENDING = 30.0  # beside stretching; it carries a trend on to edges and tears


class Mesh:
    """Nodes are the centres of squares of pixels, and their values are rows in C order."""

    def __init__(self, tissue: np.ndarray) -> None:
        self.tissue, self.window = tissue, Window.covering(tissue.shape, SPACING)

    @cached_property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether tissue joins each node to the next one down, and to the next one across."""
        middle = SPACING // 2
        columns, rows = self.tissue[middle:-middle, middle::SPACING], self.tissue[middle::SPACING]
        down = columns.reshape(-1, SPACING, columns.shape[1]).all(1)
        across = rows[:, middle:-middle].reshape(len(rows), -1, SPACING).all(2)
        return down & self.alive[1:], across & self.alive[:, 1:]

    @cached_property
    def alive(self) -> np.ndarray:
        return self.tissue[SPACING // 2 :: SPACING, SPACING // 2 :: SPACING]

    @cached_property
    def penalty(self) -> sparse.csc_array:
        """The matrix of the squared first and second differences between linked nodes."""
        (down, across), (rows, columns) = self.links, self.window.shape

        def term(orders: tuple[int, int], weights: np.ndarray) -> sparse.csc_array:
            differences = sparse.kron(*map(_differences, (rows, columns), orders), "csr")
            return (differences.T * weights.ravel()) @ differences

        twists = down[:, 1:] & down[:, :-1] & across[1:] & across[:-1]
        return sparse.csc_array(
            term((1, 0), down + _CUT)
            + term((0, 1), across + _CUT)
            + term((2, 0), _BENDING * (down[1:] & down[:-1]))
            + term((0, 2), _BENDING * (across[:, 1:] & across[:, :-1]))
            + term((1, 1), 2 * _BENDING * twists)
        )

    def solver(self, weights: np.ndarray, stiffness: float) -> Callable[[np.ndarray], np.ndarray]:
        """From forces to shifts, when each node is also held back by its weight."""
        system = sparse.diags_array(weights + 1e-9 * stiffness) + stiffness * self.penalty
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return splu(system.tocsc(), "MMD_AT_PLUS_A", **options).solve

    def fit(self, weights: np.ndarray, wanted: np.ndarray, stiffness: float) -> np.ndarray:
        return self.solver(weights, stiffness)(weights[:, None] * wanted)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """The mean of each node's pixels."""
        small = cv2.resize(values, self.window.shape[::-1], interpolation=cv2.INTER_AREA)
        return np.asarray(small.reshape(-1, *values.shape[2:]), float)

    def field(self, shifts: np.ndarray, step: int) -> Field:
        """Tissue follows only the nodes that lie in tissue, so a tear stays within its defect."""
        window, own = Window.covering(self.tissue.shape, step), self.alive[..., None]
        grid, shifts = self.window.pixels(window.grid()), shifts.reshape(*self.window.shape, 2)
        trust = own + 1e-4
        both = sample(np.concatenate([shifts * trust, trust], 2, dtype=np.float32), grid)
        inside = self.tissue[step // 2 :: step, step // 2 :: step, None]
        plain = sample(shifts.astype(np.float32), grid)
        return Field(np.where(inside, both[..., :2] / both[..., 2:], plain), window)


def _differences(count: int, order: int) -> sparse.csr_array:
    return sparse.csr_array(np.diff(np.eye(count), order, 0))
