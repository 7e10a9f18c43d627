"""A tile's mipmaps, or scales, in a TIFF file beside it: a half, a quarter, and so on.

The half is exactly what stitching would compute from the tile, so it changes no result.
"""

import io
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes import images
from wiremill.volumes.store import Store

FORMAT_VERSION = 1
_SMALLEST = 256  # pixels a side; the last scale is the first that has no more


def scales_path(tile: Path) -> Path:
    return tile.with_name(f".{tile.name}.scales.tif")


@dataclass(frozen=True)
class Scales:
    """A file of mipmaps. `size`, as width and height, and `sha256` are those of its tile."""

    path: Path
    size: tuple[int, ...]
    sha256: str

    @classmethod
    def of(cls, url: str) -> Self | None:
        """The mipmaps of the tile at `url`; None if it has none, or has changed since."""
        if (tile := Store(url).path) is None or not (path := scales_path(tile)).is_file():
            return None
        try:
            with images.decoding(path.name), images.opened(path, path.name) as page:
                record = json.loads(page.description)
                if record["format_version"] == FORMAT_VERSION and record["file"] == _stamp(tile):
                    return cls(path, tuple(record["size"]), record["sha256"])
        except WiremillError:
            pass
        return None

    def half(self) -> np.ndarray | None:
        """The (y, x) tile at half its size; None if the file is damaged."""
        try:
            return images.read_image(self.path, self.path.name)
        except WiremillError:
            return None


def encode_scales(tile: Path, name: str, size: tuple[int, int], sha256: str) -> memoryview:
    """The content of the file of scales. The tile may be renamed afterwards."""
    import tifffile

    record = {"format_version": FORMAT_VERSION, "size": size, "sha256": sha256}
    description: str | None = json.dumps(record | {"file": _stamp(tile)})
    pixels, file = read_reduced(tile, name, size[0], 2), io.BytesIO()
    with tifffile.TiffWriter(file) as writer:
        while True:
            writer.write(pixels, photometric="minisblack", description=description, metadata=None)
            if max(pixels.shape) <= _SMALLEST:
                return file.getbuffer()
            pixels, description = downsampled(pixels, 2), None


def read_reduced(file: Path | bytes, name: str, width: int, factor: int) -> np.ndarray:
    """An image of that `width` in grey, with each pixel the mean of `factor` by `factor`."""
    pixels = images.read_image(file, name, shrink=min(factor, 8))
    factor //= round(width / pixels.shape[1])
    return pixels if factor == 1 else downsampled(pixels, factor)


def downsampled(pixels: np.ndarray, factor: int) -> np.ndarray:
    """A (y, x) image with each pixel the mean of `factor` by `factor`; odd ends are dropped."""
    import cv2

    height, width = np.maximum(np.floor_divide(pixels.shape, factor), 1)
    whole = pixels[: height * factor, : width * factor]
    return np.asarray(cv2.resize(whole, (width, height), interpolation=cv2.INTER_AREA))


def _stamp(tile: Path) -> list[int]:
    status = tile.stat()
    return [status.st_size, status.st_mtime_ns]
