"""Single images, as microscopes and tools save them."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from wiremill.errors import WiremillError, summarise

MAX_PIXELS = 1 << 32
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_JPEG_TINT = 12  # how far JPEG lets the channels of a grey image part
_DEEP = {"I": "uint16", "F": "float32"}


@contextmanager
def decoding(name: str) -> Iterator[None]:
    try:
        yield
    except (WiremillError, MemoryError):
        raise
    except Exception as error:  # each codec has its own types
        cause = summarise(error).partition(" <_io")[0]
        raise WiremillError(f"{name} is damaged, or is not an image ({cause})") from None


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _TIFF


def check_pixels(width: int, height: int, name: str) -> None:
    if width * height > MAX_PIXELS:
        raise WiremillError(f"{name} is {width} x {height}, and the most is 2**32 pixels")


def read_header(file: Path | bytes, name: str) -> tuple[int, int, str]:
    """An image's width, height and data type."""
    with decoding(name), opened(file, name) as image:
        if hasattr(image, "asarray"):
            return image.imagewidth, image.imagelength, image.dtype.name
        return image.width, image.height, dtype_of(image)


def dtype_of(image: Any) -> str:
    """The data type of the pixels of Pillow's image."""
    return "uint16" if _has_16_bits(image) else _DEEP.get(image.mode, "uint8")


def samples(image: Any, labels: bool) -> tuple[int, ...]:
    """The shape of a pixel that `read_samples` gives for Pillow's image."""
    count = 3 if _needs_rgb(image, labels) else len(image.getbands())
    deep_grey = any("LA;16B" in str(tile.args) for tile in image.tile)  # Pillow calls it RGBA
    return (2,) if deep_grey else (count,) if count > 1 else ()


def read_image(file: Path | bytes, name: str, *, shrink: int = 1) -> np.ndarray:
    """An image in grey, as (y, x). Only JPEG follows `shrink`, down to an eighth of its size."""
    pixels = read_samples(file, name, shrink=shrink)
    return pixels if pixels.ndim == 2 else flattened(pixels, name, False)


def read_samples(
    file: Path | bytes, name: str, *, labels: bool = False, shrink: int = 1
) -> np.ndarray:
    """An image as (y, x), or (y, x, sample) with colour or alpha. `labels` take no palette."""
    with decoding(name), opened(file, name) as image:
        if hasattr(image, "asarray"):
            pixels = image.asarray()
            pixels = np.moveaxis(pixels, 0, -1) if image.axes == "SYX" else pixels
            return ~pixels if image.photometric == 0 and pixels.dtype.kind == "u" else pixels
        if _has_16_bits(image) and image.mode in ("RGB", "RGBA"):  # Pillow would keep 8 of them
            import imagecodecs

            return imagecodecs.png_decode(file if isinstance(file, bytes) else file.read_bytes())
        if image.format == "JPEG" and labels:
            raise WiremillError(f"{name} is a JPEG, which does not keep labels exactly")
        if shrink > 1:
            image.draft("L", (image.width // shrink, image.height // shrink))
        if image.mode == "1" and not labels:
            return np.asarray(image.convert("L"))
        pixels = np.asarray(image.convert("RGB") if _needs_rgb(image, labels) else image)
        return pixels.astype(np.uint16) if image.mode == "I" else pixels


@contextmanager
def opened(file: Path | bytes, name: str) -> Iterator[Any]:
    """The first page of a TIFF file, or else Pillow's image."""
    import tifffile
    from PIL import Image

    Image.MAX_IMAGE_PIXELS = None  # sections are far larger than Pillow's guard for web images
    with io.BytesIO(file) if isinstance(file, bytes) else file.open("rb") as stream:
        tiff = stream.read(4) in _TIFF
        stream.seek(0)
        with tifffile.TiffFile(stream) if tiff else Image.open(stream) as whole:
            image: Any = whole.pages.first if isinstance(whole, tifffile.TiffFile) else whole
            width, height = (image.imagewidth, image.imagelength) if tiff else image.size
            check_pixels(width, height, name)
            yield image


def _needs_rgb(image: Any, labels: bool) -> bool:
    return image.mode in ("CMYK", "YCbCr") or (image.mode == "P" and not labels)


def _has_16_bits(image: Any) -> bool:
    return image.mode.startswith("I;16") or any(";16B" in str(tile.args) for tile in image.tile)


def flattened(pixels: np.ndarray, name: str, labels: bool) -> np.ndarray:
    """Grey from grey that was saved in colour, and ids from colours as VAST codes them.

    A pixel's samples are along the last axis.
    """
    if pixels.shape[-1] > 4:
        raise WiremillError(f"{name} is not one image: its shape is {pixels.shape}")
    if pixels.shape[-1] < 3:  # with alpha
        return pixels[..., 0]
    red, green, blue = np.moveaxis(pixels[..., :3], -1, 0)
    if labels and pixels.dtype == np.uint8:
        return np.asarray(red.astype(np.uint32) << 16 | green.astype(np.uint32) << 8 | blue)
    tint = max(
        (np.maximum(colour, green) - np.minimum(colour, green)).max() for colour in (red, blue)
    )
    if tint > (0 if labels else _JPEG_TINT):
        raise WiremillError(
            f"{name} is in colour; import takes colours as ids with --kind labels, "
            "and one of them with --channel"
        )
    return np.ascontiguousarray(green)
