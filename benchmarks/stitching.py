"""The accuracy of stitching.

python -m benchmarks.stitching cut|fafb|allen|lens|rough
"""

import json
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from benchmarks.common import WORK, data_folder, kasthuri, run, stored
from wiremill.alignment.regularised_solver import placed
from wiremill.alignment.stitching.lens_correction import fit_lens
from wiremill.alignment.stitching.tile_pairs import neighbours
from wiremill.alignment.stored import read_alignment, read_montage
from wiremill.alignment.tiles.listing import read_sections
from wiremill.alignment.tiles.render_json import read_match_specs
from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.transforms import Chain, Polynomial, pixel_domain, rotation
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.simulation.tissue import RESOLUTION
from wiremill.volumes.rows import concatenate
from wiremill.volumes.store import Store, to_url

PATCH = 128


def stitch(name: str, tiles: str | Path, **settings: object) -> Store:
    inputs = {"tiles": tiles, "resolution": [4, 4, 40]}
    return Store(to_url(run(name, inputs=inputs, stitch={"render": False} | settings)))


def summary(values: np.ndarray) -> str:
    middle, high = np.percentile(values, (50, 90))
    return f"median {middle:.3f} px, 90th percentile {high:.3f}, highest {np.max(values):.2f}"


def cut() -> None:
    """The error at each tile's corners and middle, once the section as a whole is shifted."""
    rng, tiles = np.random.default_rng(0), []
    for z, file in enumerate(sorted((data_folder() / "vnc/raw").iterdir())):
        tiles += cut_tiles(np.array(Image.open(file)), z, 3, 0.1, 30, rng)
    output, errors = stitch("cut", store_tiles(tiles, Store(to_url(WORK / "cut-tiles")))), []
    for z in range(tiles[-1].z + 1):
        both = zip(read_montage(output, z).tiles, (t for t in tiles if t.z == z), strict=True)
        gaps = np.vstack([a.place(a.place.grid(3)) - a.place.grid(3) - b.true for a, b in both])
        errors.append(np.linalg.norm(gaps - np.median(gaps, 0), axis=1))
    print(f"{len(tiles)} tiles:", summary(np.concatenate(errors)))


def seams(layouts: dict[str, list[Tile]]) -> None:
    """Phase correlation of full-size patches, at the same places for each layout."""
    first = next(iter(layouts.values()))
    images = [np.array(Image.open(Store(tile.url).path)) for tile in first]
    grid = np.indices((PATCH, PATCH))[::-1].reshape(2, -1).T
    taper, rows = np.outer(*[np.hanning(PATCH)] * 2), []

    def patch(number: int, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(images[number], points.T[::-1], "f4", 1).reshape(PATCH, -1)

    for a, b in neighbours(np.stack([tile.place.extent() for tile in first]), 0):
        for corner in np.mgrid[16:2400:160, 16:2030:100].reshape(2, -1).T:
            ends = corner + np.array([[0, 0], [PATCH, PATCH]])
            if not (
                np.abs(first[b].place.inverse(first[a].place(ends)) - (1280, 1080)) < (1270, 1070)
            ).all():
                continue
            others = [
                tiles[b].place.inverse(tiles[a].place(grid + corner)) for tiles in layouts.values()
            ]
            own, *others = patch(a, grid + corner), *(patch(b, points) for points in others)
            if all((view == 0).mean() < 0.005 for view in (own, *others)):
                own, *others = (
                    (view - ndimage.gaussian_filter(view, 6)) * taper for view in (own, *others)
                )
                found = [
                    phase_cross_correlation(own, view, upsample_factor=20, normalization=None)
                    for view in others
                ]
                if min(error for _, error, _ in found) < 0.9:
                    rows.append([np.linalg.norm(shift) for shift, _, _ in found])
    for name, residuals in zip(layouts, np.transpose(rows), strict=True):
        print(f"{name}, {len(rows)} patches:", summary(residuals))


def fafb() -> None:
    folder = data_folder() / "fafb_tiles"
    ours = read_montage(stitch("fafb", folder / "layout_acquire.txt"), 4).tiles
    theirs = {t.url: t for t in next(read_sections(to_url(folder / "layout_montage.txt"))).tiles}
    ours = [tile for tile in ours if tile.url in theirs]
    seams({"wiremill": ours, "Janelia": [theirs[tile.url] for tile in ours]})


def allen() -> None:
    folder = data_folder() / "allen_matches/asap"
    file = folder / "em_montage_qc_point_matches.json"
    output = stitch("allen", folder / "em_montage_qc_pre_tilespecs.json", matches=file)
    solved = list(read_sections(to_url(folder / "em_montage_qc_post_tilespecs.json"), False))
    for name in ("Allen", "wiremill"):
        misses, scales = [], []
        for section in solved:
            ours = {tile.id: tile for tile in read_montage(output, section.z).tiles}
            tiles = [ours[t.id] if name == "wiremill" else t for t in section.tiles]
            if found := list(read_match_specs(json.loads(file.read_text()), tiles)):
                p, q = placed(concatenate(found), [tile.place for tile in tiles])
                misses.append(np.linalg.norm(p - q, axis=1))
                own = np.array([np.linalg.norm(t.place.steps[-1].matrix, axis=0) for t in tiles])
                scales.append([*np.median(np.abs(own - np.median(own, 0)), 0), *np.median(own, 0)])
        print(name, summary(np.concatenate(misses)))
        print("  scale deviation in x and y, and median scales:", np.round(scales, 4).tolist())


def lens() -> None:
    (file,) = (data_folder() / "allen_matches/em_stitch_lens").glob("_template_matches*")
    content, place = json.loads(file.read_text()), Chain((), pixel_domain(3840, 3840))
    tiles = [Tile(spec["tileId"], 0, "", place) for spec in content["tilespecs"]]
    matches = concatenate(read_match_specs(content["collection"], tiles))
    pairs = np.unique(matches["a"] * len(tiles) + matches["b"], return_inverse=True)[1]
    gaps = matches["q"] - matches["p"]
    shifts = np.array([np.median(gaps[pairs == n], 0) for n in range(pairs.max() + 1)])
    print("by shifts alone:", summary(np.linalg.norm(gaps - shifts[pairs], axis=1)))
    print("through the lens:", summary(fit_lens([place] * len(tiles), matches)[1]))


def rough() -> None:
    """32 sections of dev.h5, each at any angle and up to 15 px off, with five left out midway."""
    rng, numbers = np.random.default_rng(0), [*range(16), *range(21, 37)]
    grid, moves, sections = np.indices((512, 512))[::-1].reshape(2, -1).T, [], []
    for section in kasthuri("dev.h5", "raw")[numbers]:
        matrix = rotation(rng.uniform(0, 2 * np.pi))
        moves.append(Polynomial.affine(matrix, 256 - matrix @ (256, 256) + rng.uniform(-15, 15, 2)))
        source = Chain((moves[-1],), pixel_domain(512, 512)).inverse(grid)
        sections.append(ndimage.map_coordinates(section, source.T[::-1], order=1).reshape(512, 512))
    output = run(
        "rough",
        inputs={"image": stored("turned", np.stack(sections), RESOLUTION, "image")},
        align={"fine": False},
    )
    places, points = (
        read_alignment(to_url(output / "alignment.json")),
        rng.uniform(110, 400, (200, 2)),
    )
    seen = np.stack([places[z](move(points)) for z, move in enumerate(moves)])
    steps = np.linalg.norm(np.diff(seen, axis=0), axis=2)
    print("between neighbours:", summary(np.delete(steps, 15, 0)))
    print("across the gap:", summary(steps[15]))
    print("first to last:", summary(np.linalg.norm(seen[-1] - seen[0], axis=1)))


if __name__ == "__main__":
    for name in sys.argv[1:]:
        {"cut": cut, "fafb": fafb, "allen": allen, "lens": lens, "rough": rough}[name]()
