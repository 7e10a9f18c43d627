"""The somata of a block of layered cortex."""

from typing import NamedTuple

import numpy as np


class Lamination(NamedTuple):
    """The thickness in µm, and somata a nanolitre, of cortical layers 1 to 6 and white matter."""

    thickness: tuple[float, ...]
    density: tuple[float, ...]


# Round figures with the look of each species, and no measurements.
MOUSE = Lamination((100, 80, 150, 130, 220, 250, 70), (8, 130, 100, 160, 70, 120, 5))
MOUSE_WITHOUT_L2 = MOUSE._replace(density=(8, 115, 115, 160, 70, 120, 5))
HUMAN = Lamination((250, 200, 750, 250, 450, 500, 300), (5, 50, 22, 55, 18, 28, 3))
_BLUR = 0.012  # of the whole thickness: how far somata stray from their layer


def simulate_somata(
    lamination: Lamination, size: tuple[float, float], bend: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The (n, 3) somata, x, y, z in nm, and the (n,) layer of each, from 1; 7 is white matter.

    The block is `size` µm in x and z, with the pia towards -y. Along x the layers turn through
    `bend` radians, as at the crown of a gyrus if that is positive.
    """
    borders = np.cumsum([0, *lamination.thickness])
    (width, length), height, most = size, borders[-1], max(lamination.density)
    sag = bend * width / 8
    low, high = (-width / 2, min(sag, 0), 0), (width / 2, height + max(sag, 0), length)
    count = rng.poisson(np.prod(np.subtract(high, low)) * most / 1e6)
    points = rng.uniform(low, high, (count, 3))
    depths = points[:, 1]
    if bend:
        radius = width / bend  # of the middle layer
        from_centre = np.hypot(points[:, 0], depths - height / 2 - radius)
        depths = height / 2 + radius - np.sign(radius) * from_centre
    layers = np.digitize(depths + rng.normal(0, _BLUR * height, count), borders)
    kept = rng.random(count) * most < np.array([0, *lamination.density, 0])[layers]
    return points[kept] * 1000, layers[kept]
