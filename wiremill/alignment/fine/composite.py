"""Composite sections, which fill one section's holes from others, as in Macrina et al. 2021."""

from collections.abc import Sequence

import numpy as np


def composite(images: Sequence[np.ndarray]) -> np.ndarray:
    """An image with each pixel from the first of the (y, x) `images` that is not NaN there."""
    whole = images[0]
    for image in images[1:]:
        whole = np.where(np.isnan(whole), image, whole)
    return whole
