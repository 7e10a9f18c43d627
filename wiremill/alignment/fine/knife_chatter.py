"""The filter for knife chatter, as in Macrina et al. 2021, but at any angle."""

import numpy as np
from scipy import fft


def without_chatter(detail: np.ndarray, degrees: float) -> np.ndarray:
    """The (y, x) `detail`, less stripes that run at `degrees` from the x axis towards y."""
    across, down = fft.rfftfreq(detail.shape[1]), fft.fftfreq(len(detail))[:, None]
    along = across * np.cos(np.radians(degrees)) + down * np.sin(np.radians(degrees))
    width = 1.5 / min(detail.shape) + 0.05 * np.hypot(across, down)
    kept = fft.irfft2(fft.rfft2(detail) * (1 - np.exp(-((along / width) ** 4))), detail.shape)
    return np.asarray(kept * (detail != 0), np.float32)
