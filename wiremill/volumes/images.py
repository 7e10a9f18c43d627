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


def read_header(file: Path | bytes, name: str) -> tuple[int, int, str]:
    """An image's width, height and data type."""
    with decoding(name), _opened(file, name) as image:
        if hasattr(image, "asarray"):
            return image.imagewidth, image.imagelength, image.dtype.name
        deep = "uint16" if _has_16_bits(image) else _DEEP.get(image.mode, "uint8")
        return image.width, image.height, deep


def read_image(
    file: Path | bytes, name: str, *, labels: bool = False, shrink: int = 1
) -> np.ndarray:
    """As (y, x). Only JPEG follows `shrink`, as it can decode to as little as an eighth."""
    with decoding(name), _opened(file, name) as image:
        if hasattr(image, "asarray"):
            return read_page(image, name, labels)
        if _has_16_bits(image) and image.mode in ("RGB", "RGBA"):  # Pillow would keep 8 of them
            import imagecodecs

            data = file if isinstance(file, bytes) else file.read_bytes()
            return _flattened(imagecodecs.png_decode(data), name, labels)
        if image.format == "JPEG" and labels:
            raise WiremillError(f"{name} is a JPEG, which does not keep labels exactly")
        if shrink > 1:
            image.draft("L", (image.width // shrink, image.height // shrink))
        coloured = image.mode in ("CMYK", "YCbCr") or (image.mode == "P" and not labels)
        pixels = np.asarray(image.convert("RGB") if coloured else image)
        return _flattened(pixels.astype(np.uint16) if image.mode == "I" else pixels, name, labels)


def read_page(page: Any, name: str, labels: bool) -> np.ndarray:
    """A page of a TIFF file."""
    with decoding(name):
        pixels, white_is_zero = page.asarray(), page.keyframe.photometric == 0
    pixels = np.moveaxis(pixels, 0, -1) if page.axes == "SYX" else pixels
    pixels = _flattened(pixels.astype(pixels.dtype.newbyteorder("="), copy=False), name, labels)
    return ~pixels if white_is_zero and pixels.dtype.kind == "u" and not labels else pixels


@contextmanager
def _opened(file: Path | bytes, name: str) -> Iterator[Any]:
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
            if width * height > MAX_PIXELS:
                raise WiremillError(f"{name} is {width} x {height}, and the most is 2**32 pixels")
            yield image


def _has_16_bits(image: Any) -> bool:
    return image.mode.startswith("I;16") or any(";16B" in str(tile.args) for tile in image.tile)


def _flattened(pixels: np.ndarray, name: str, labels: bool) -> np.ndarray:
    """Grey from grey that was saved in colour, and ids from colours as VAST codes them."""
    if pixels.ndim == 2:
        return pixels
    if pixels.ndim != 3 or pixels.shape[2] > 4:
        raise WiremillError(f"{name} is not one image: its shape is {pixels.shape}")
    if pixels.shape[2] < 3:  # with alpha
        return pixels[..., 0]
    red, green, blue = np.moveaxis(pixels[..., :3], 2, 0)
    if labels and pixels.dtype == np.uint8:
        return np.asarray(red.astype(np.uint32) << 16 | green.astype(np.uint32) << 8 | blue)
    tint = max((np.maximum(own, green) - np.minimum(own, green)).max() for own in (red, blue))
    if tint > (0 if labels else _JPEG_TINT):
        raise WiremillError(f"{name} is in colour; if its colours are ids, pass --kind labels")
    return np.ascontiguousarray(green)
