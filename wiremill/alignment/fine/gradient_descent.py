"""Refinement of a field by gradient descent, as in Macrina et al. 2021, on band-passed images."""

import cv2
import numpy as np

from wiremill.alignment.correlation import local_correlation
from wiremill.alignment.fine.displacement_field import sample
from wiremill.alignment.fine.elastic_mesh import Mesh
from wiremill.alignment.window import Window

LIKENESS = 48  # pixels over which two sections are compared
_ITERATIONS = 5


def descend(
    mesh: Mesh, shifts: np.ndarray, source: np.ndarray, reference: np.ndarray, stiffness: float
) -> np.ndarray:
    """Improve the (node, 2) x, y `shifts` that move the (y, x) `source` onto `reference`.

    The loss is the images' squared difference plus the mesh's penalty. Each step is scaled by a
    fixed estimate of the curvature, so one factorisation serves all.
    """
    grid, alive = Window.covering(source.shape).grid(), mesh.alive.ravel()
    pulled = sample(reference, grid + mesh.field(shifts, 1).shifts, 0)
    likeness = np.nan_to_num(local_correlation(source, pulled, LIKENESS)).clip(0)
    trust = cv2.erode(likeness * (pulled != 0) * mesh.tissue, np.ones((3, 3)))
    curvature = mesh.pooled(trust * np.square(_slopes(source, pulled)).mean(2)) * alive
    solve = mesh.solver(curvature + 1e-6, stiffness)
    for _ in range(_ITERATIONS):
        pulled = sample(reference, grid + mesh.field(shifts, 1).shifts, 0)
        forces = mesh.pooled(_slopes(source, pulled) * (trust * (source - pulled))[..., None])
        shifts = shifts + solve(forces * alive[:, None] - stiffness * (mesh.penalty @ shifts))
    return shifts


def _slopes(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack(np.gradient((a + b) / 2)[::-1], 2)
