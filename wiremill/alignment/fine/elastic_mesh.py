"""The smoothness penalty: an elastic sheet over a section, cut wherever there is no tissue.

It is the penalty that Macrina et al. switch off at folds and cracks, in the form of a mesh.
`tissue` is a (y, x) mask. Shifts and forces are (node, 2), as x, y in pixels; weights are (node,).
"""

from collections.abc import Callable
from functools import cached_property

import cv2
import numpy as np
from scipy import sparse

from wiremill.alignment.fine.displacement_field import Field, sample
from wiremill.alignment.regularised_solver import factorise
from wiremill.alignment.window import Window

SPACING = 4  # pixels between nodes
_CUT = 1e-5  # what is left of a link through a defect: it only places the nodes within
_STRAIN = 0.3  # the stretch at which a link keeps half its strength; sound tissue stays below
_BENDING = 30.0  # beside stretching; it carries a trend on to edges and tears


class Mesh:
    """An elastic mesh with a node at the centre of each square of pixels, numbered row by row."""

    def __init__(self, tissue: np.ndarray, links: list[np.ndarray] | None = None) -> None:
        """`links` are how strongly each node holds the next one down, and the next one across."""
        self.tissue, self.window = tissue, Window.covering(tissue.shape, SPACING)
        self.links = links or [_joined(tissue), _joined(tissue.T).T]

    def yielding(self, shifts: np.ndarray) -> "Mesh | None":
        """The mesh with weaker links where `shifts` strain it more than tissue; None if nowhere.

        A tear that the masks lack, or lack a part of, then opens by itself.
        """
        grid = shifts.reshape(*self.window.shape, 2) / SPACING
        strains = [np.linalg.norm(np.diff(grid, axis=axis), axis=2) for axis in (0, 1)]
        both = list(zip(self.links, strains, strict=True))
        if max((links * strain).max() for links, strain in both) < _STRAIN:
            return None
        return Mesh(self.tissue, [links / (1 + (strain / _STRAIN) ** 4) for links, strain in both])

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

        twists = np.min([down[:, 1:], down[:, :-1], across[1:], across[:-1]], 0)
        return sparse.csc_array(
            term((1, 0), down + _CUT)
            + term((0, 1), across + _CUT)
            + term((2, 0), _BENDING * np.minimum(down[1:], down[:-1]))
            + term((0, 2), _BENDING * np.minimum(across[:, 1:], across[:, :-1]))
            + term((1, 1), 2 * _BENDING * twists)
        )

    def solver(self, weights: np.ndarray, stiffness: float) -> Callable[[np.ndarray], np.ndarray]:
        """The function from forces to shifts, when each node is also held back by its weight."""
        return factorise(sparse.diags_array(weights + 1e-9 * stiffness) + stiffness * self.penalty)

    def fit(self, weights: np.ndarray, wanted: np.ndarray, stiffness: float) -> np.ndarray:
        """The smooth shifts that are nearest to the `wanted` ones, by weighted least squares."""
        return self.solver(weights, stiffness)(weights[:, None] * wanted)

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """The (node, ...) means of (y, x, ...) `values` over each node's pixels."""
        small = cv2.resize(values, self.window.shape[::-1], interpolation=cv2.INTER_AREA)
        return np.asarray(small.reshape(-1, *values.shape[2:]), float)

    def field(self, shifts: np.ndarray, step: int) -> Field:
        """The field of `shifts`, every `step` pixels. Tissue follows only nodes that lie in it."""
        window, alive = Window.covering(self.tissue.shape, step), self.alive[..., None]
        grid, shifts = self.window.pixels(window.grid()), shifts.reshape(*self.window.shape, 2)
        trust = alive + 1e-4
        both = sample(np.concatenate([shifts * trust, trust], 2, dtype=np.float32), grid)
        inside = self.tissue[step // 2 :: step, step // 2 :: step, None]
        plain = sample(shifts.astype(np.float32), grid)
        return Field(np.where(inside, both[..., :2] / both[..., 2:], plain), window)


def _joined(tissue: np.ndarray) -> np.ndarray:
    """1 where tissue leads all the way from a node to the one below it."""
    columns = tissue[SPACING // 2 :, SPACING // 2 :: SPACING]
    between = columns[: -SPACING // 2].reshape(-1, SPACING, columns.shape[1]).all(1)
    return np.asarray(between & columns[SPACING::SPACING], float)


def _differences(count: int, order: int) -> sparse.csr_array:
    return sparse.csr_array(np.diff(np.eye(count), order, 0))
