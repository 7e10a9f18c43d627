"""What every net sees of an image, in training and in inference."""

import numpy as np


def normalise(patch: np.ndarray) -> np.ndarray:
    """Give each section of a (z, y, x) patch mean 0 and deviation 1, as float32.

    A nearly blank section is scaled like the rest of the patch, so its noise is not amplified.
    """
    image = patch.astype(np.float32)
    image -= image.mean(axis=(1, 2), keepdims=True)
    deviation = np.sqrt(np.square(image).mean(axis=(1, 2), keepdims=True))
    return np.asarray(image / np.maximum(deviation, max(0.5 * deviation.mean(), 1e-12)))
