"""Draw tissue as a heavy-metal stain and an electron microscope show it. 1 is bright."""

import numpy as np
from scipy import ndimage

from wiremill.volumes.box import Resolution


def borders(labels: np.ndarray, axes: tuple[int, ...] = (0, 1, 2)) -> np.ndarray:
    """The voxels whose label differs from the one before them along any of `axes`."""
    border = np.zeros(labels.shape, bool)
    for axis in axes:
        border |= np.diff(labels, axis=axis, prepend=labels.take([0], axis)) != 0
    return border


def stain(
    cells: np.ndarray,
    density: np.ndarray,
    vesicles: np.ndarray,
    spacing: Resolution,
    rng: np.random.Generator,
) -> np.ndarray:
    """The (z, y, x) tone of `cells` at `spacing` nm: cytoplasm, organelles and membranes."""

    def texture(nm: float) -> np.ndarray:
        noise = rng.standard_normal(cells.shape, np.float32)
        smooth = ndimage.gaussian_filter(noise, np.divide(nm, spacing))
        return np.asarray(smooth / smooth.std())

    membrane = borders(cells)
    depth = ndimage.distance_transform_edt(~membrane, spacing).astype(np.float32)
    fine, coarse = texture(11), texture(75)
    tone = rng.uniform(0.62, 0.76, cells.max() + 1).astype(np.float32)[cells]
    tone -= 0.05 * np.maximum(fine, 0)

    mitochondria = ndimage.gaussian_filter(((coarse > 1.3) & (depth > 50)).astype(np.float32), 1.5)
    inside = mitochondria > 0.5
    tone[inside] = 0.38 + 0.05 * fine[inside]
    tone[inside & (mitochondria < 0.72)] = 0.27

    # One candidate vesicle to a 50 nm neighbourhood: a dark shell round a paler centre.
    lottery = rng.random(cells.shape, np.float32)
    centres = lottery == ndimage.maximum_filter(lottery, (3, 4, 4))
    centres &= (depth > 18) & ~inside & ((vesicles > 0) | (rng.random(cells.shape) < 0.006))
    reach = ndimage.distance_transform_edt(~centres, spacing).astype(np.float32)
    tone -= 0.36 * np.exp(-(((reach - 17) / 7) ** 2))

    tone -= 0.33 * ndimage.gaussian_filter(np.minimum(density, 1), 0.8)
    darkness = np.exp(-((depth / 11) ** 2)) * np.clip(0.9 + 0.1 * texture(40), 0.5, 1)
    return np.asarray(tone + (np.minimum(tone, 0.22) - tone) * darkness)


def photograph(sections: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """(z, y, x) `sections` as uint8, with blur, shot noise, and each its own contrast."""
    image = ndimage.gaussian_filter(sections, (0, 0.6, 0.6))
    image += 0.03 * rng.standard_normal(image.shape, np.float32)
    gain, level = rng.uniform([[0.85], [0.46]], [[1.2], [0.58]], (2, len(image)))[..., None, None]
    return np.asarray(np.clip((image - image.mean()) * gain + level, 0, 1) * 255, np.uint8)
