"""Cut sections into tiles, as a microscope would record them. Places are x, y in pixels."""

import io
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.store import Store


@dataclass(frozen=True)
class Recorded:
    """A tile, whose first pixel lies at `true` in the section, and at `stage` by the microscope."""

    name: str
    z: int
    pixels: np.ndarray
    true: np.ndarray
    stage: np.ndarray


def tile_name(z: int, row: int, column: int) -> str:
    return f"s{z}_r{row}_c{column}.tif"


def cut_tiles(
    section: np.ndarray, z: int, count: int, overlap: float, error: float, rng: np.random.Generator
) -> list[Recorded]:
    """`count` by `count` tiles that share `overlap` of a side, each with its own brightness,
    shading and noise. The stage's error has the deviation `error` along each axis."""
    side = int((min(section.shape) - 4) / (count - (count - 1) * overlap))
    smooth, tiles = ndimage.spline_filter(section.astype(np.float32), output=np.float32), []
    for row, column in np.ndindex(count, count):
        true = np.array([column, row]) * side * (1 - overlap) + rng.uniform(0, 3, 2)
        pixels = ndimage.affine_transform(
            smooth, np.eye(2), true[::-1], (side, side), prefilter=False
        )
        y, x = np.indices(pixels.shape) / side - 0.5
        pixels = pixels * rng.uniform(0.75, 1) * (1 - 0.2 * (x**2 + y**2)) + rng.uniform(5, 25)
        pixels = (pixels + rng.normal(0, 3, pixels.shape)).clip(0, 255).astype(np.uint8)
        stage = true + rng.normal(0, error, 2)
        tiles.append(Recorded(tile_name(z, row, column), z, pixels, true, stage))
    return tiles


def store_tiles(tiles: list[Recorded], store: Store, name: str = "tiles.csv") -> str:
    """Write the images, and then their list. Returns the list's URL."""
    for tile in tiles:
        Image.fromarray(tile.pixels).save(file := io.BytesIO(), "tiff")
        store.put(tile.name, file.getvalue())
    rows = ((tile.name, *tile.stage.round(2), tile.z) for tile in tiles)
    store.put(name, to_csv(("path", "x", "y", "z"), rows))
    return (store / name).url
