"""Charts and images as PNG."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

BLUE, ORANGE, GREY = "#2b6cb0", "#dd6b20", "#a0aec0"


def chart(x: str, y: str, size: tuple[float, float] = (5.2, 3.2)) -> Axes:
    """Empty axes with these labels, in a figure of `size` inches."""
    axes = Figure(size, layout="constrained").add_subplot(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def chart_png(axes: Axes) -> bytes:
    file = io.BytesIO()
    assert isinstance(axes.figure, Figure)
    axes.figure.savefig(file, format="png", dpi=130, metadata={"Software": None})
    return file.getvalue()


def image_png(pixels: np.ndarray) -> bytes:
    """A PNG of (y, x) or (y, x, 3) values between 0 and 1."""
    file = io.BytesIO()
    Image.fromarray(np.rint(np.clip(pixels, 0, 1) * 255).astype(np.uint8)).save(file, "png")
    return file.getvalue()
