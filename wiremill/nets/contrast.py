"""What a net sees of an image. Arrays are (z, y, x), and NaN stands for a masked voxel."""

import numpy as np


def normalise(patch: np.ndarray) -> np.ndarray:
    """Give each section of a patch mean 0 and deviation 1, as float32. Masked voxels become 0.

    A nearly blank section is scaled like the rest of the patch, so its noise is not amplified.
    """
    image, plane = patch.astype(np.float32), (1, 2)
    masked = np.isnan(image)
    count = np.maximum(image[0].size - masked.sum(plane, keepdims=True), 1).astype(np.float32)
    image[masked] = 0
    image -= image.sum(plane, keepdims=True) / count
    image[masked] = 0
    deviation = np.sqrt(np.square(image).sum(plane, keepdims=True) / count)
    return np.asarray(image / np.maximum(deviation, max(0.5 * deviation.mean(), 1e-12)))


def section_levels(samples: np.ndarray) -> np.ndarray:
    """The 1st and 99th percentile of each row of voxels, without masked and black ones."""
    seen = (row[~np.isnan(row) & (row != 0)] for row in samples)
    return np.array([np.percentile(row, (1, 99)) if len(row) else (0, 1) for row in seen], "f4")


def stretch(patch: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Map each section's (z, 2) dark and bright `levels` to 0 and 1. Masked voxels become 0."""
    dark, bright = levels.T[..., None, None]
    scaled = (patch.astype(np.float32) - dark) / np.maximum(bright - dark, 1e-12)
    return np.nan_to_num(scaled.clip(0, 1))


def is_blank(patch: np.ndarray) -> bool:
    """Whether a patch holds at most one value."""
    return not np.fmin.reduce(patch, None) < np.fmax.reduce(patch, None)
