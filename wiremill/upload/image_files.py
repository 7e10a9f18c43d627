"""What an image's file shows without being decoded: whether it is a tile, and whether all of it."""

import io
from pathlib import Path

import numpy as np

from wiremill.errors import WiremillError
from wiremill.upload.protocol import MAX_TILE_PIXELS, TooLargeError
from wiremill.volumes import images

IMAGE_SUFFIXES = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".bmp")
_PNG, _JPEG, _BMP = b"\x89PNG", b"\xff\xd8\xff", b"BM"
_STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", _PNG, _JPEG, _BMP)
_BLOCK, _TAIL = 4096, 32  # bytes


def inspect(file: Path | bytes, name: str) -> tuple[int, int]:
    """The width and height of a tile that the service takes."""
    with io.BytesIO(file) if isinstance(file, bytes) else file.open("rb") as stream:
        if not stream.read(4).startswith(_STARTS):
            raise WiremillError(f"{name} does not begin like a TIFF, PNG, JPEG or BMP file")
    with images.decoding(name), images.opened(file, name) as image:
        if hasattr(image, "asarray"):
            width, height, dtype = image.imagewidth, image.imagelength, image.dtype.name
            samples = image.size
        else:
            (width, height), dtype = image.size, images.dtype_of(image)
            samples = width * height
    if width * height > MAX_TILE_PIXELS or samples > 4 * MAX_TILE_PIXELS:
        raise TooLargeError(
            f"{name} is {width} x {height}, and the limit is {MAX_TILE_PIXELS:,} pixels"
        )
    if dtype not in ("uint8", "uint16") or min(width, height) < 8:
        raise WiremillError(f"{name} must have 8 or 16 bits without a sign, and 8 pixels a side")
    return width, height


def check_whole(data: bytes, name: str) -> tuple[int, int]:
    """As `inspect`, and refuse a file that ends before its format says that it does."""
    size = inspect(data, name)
    if data.startswith(_JPEG):  # the end of the image must follow the start of its last scan
        whole = data.rfind(b"\xff\xd9") > data.rfind(b"\xff\xda")
    elif data.startswith(_PNG):
        whole = data.rfind(b"IEND\xaeB`\x82") > 0
    elif data.startswith(_BMP):
        whole = len(data) >= int.from_bytes(data[2:6], "little")
    else:
        with images.decoding(name), images.opened(data, name) as page:
            parts = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        whole = bool(parts) and all(0 < start < start + size <= len(data) for start, size in parts)
    if not whole:
        raise WiremillError(f"{name} is cut short")
    return size


def has_blanks(data: bytes) -> bool:
    """Whether a file has zeros where a writer that set its size first may yet write.

    A camera's noise leaves none, but black padding does, so this is a sign and no proof.
    """
    blocks = np.frombuffer(data, np.uint64, len(data) // _BLOCK * _BLOCK // 8)
    blocks = blocks.reshape(-1, _BLOCK // 8)
    return not any(data[-_TAIL:]) or not blocks[blocks[:, 0] == 0].any(1).all()
