"""Sections with known tiles, and the ways to run and to judge them."""

import json

import numpy as np
from scipy import ndimage

from tests.helpers import invoke, run
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.store import Store, to_url


def texture(shape, seed=0, drift=3):
    """Sections with detail at several scales, each a little unlike the last."""
    rng = np.random.default_rng(seed)
    layers = (ndimage.gaussian_filter(rng.normal(size=shape), (drift, s, s)) for s in (1.2, 4))
    field = sum(layer / layer.std() for layer in layers)
    return (128 + 30 * field).clip(1, 255).astype(np.uint8)


def record(folder, sections, first=1, count=2, overlap=0.2, error=8):
    rng = np.random.default_rng(first)
    cuts = (cut_tiles(s, z, count, overlap, error, rng) for z, s in enumerate(sections, first))
    tiles = [tile for cut in cuts for tile in cut]
    return tiles, save(folder, tiles)


def save(folder, tiles, name="tiles.csv"):
    return store_tiles(tiles, Store(to_url(folder / "tiles")), name)


def stitch(folder, tiles, output="run", settings=None, **keys):
    inputs = {"tiles": str(tiles), "resolution": [12, 12, 30]}
    run(folder / output, inputs=inputs, stitch=settings or {}, **keys)
    return json.loads((folder / output / "stitching.json").read_text())


def transform(output, rows, header=("x", "y", "z", "tile")):
    (output.parent / "points.csv").write_bytes(to_csv(header, rows))
    header, *lines = invoke("transform", output, output.parent / "points.csv").splitlines()
    assert header == "x,y,z"
    return np.loadtxt(lines, delimiter=",", ndmin=2)


def errors(output, tiles):
    """How far the corners of one section's tiles are from the truth, but for a shift of all."""
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * (len(tiles[0].pixels) - 1)
    found = transform(output, [(*point, tile.z, tile.name) for tile in tiles for point in corners])
    gaps = found[:, :2] - np.vstack([corners + tile.true for tile in tiles])
    return np.linalg.norm(gaps - np.median(gaps, 0), axis=1)
