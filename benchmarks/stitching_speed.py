"""Stitching against feabas, and the solver against BigFeta, each on one core.

    python -m benchmarks.stitching_speed PYTHON fafb|solver

BigFeta's dependencies clash with Airflow's, so the peers live in an environment of their own:
`PYTHON` is its interpreter, after `pip install bigfeta feabas`.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import data_folder
from wiremill.alignment.point_matches import as_matches
from wiremill.alignment.regularised_solver import placed
from wiremill.alignment.settings import StitchSettings
from wiremill.alignment.stitching.montage_solve import solve_montage
from wiremill.alignment.stitching.stitch_section import Stitcher
from wiremill.alignment.stitching.tile_pairs import neighbours
from wiremill.alignment.tiles.listing import read_sections
from wiremill.alignment.tiles.render_json import (
    match_specs,
    read_match_specs,
    read_tile_spec,
    tile_spec,
)
from wiremill.alignment.tiles.tile import Tile
from wiremill.alignment.transforms import Chain, Polynomial, pixel_domain
from wiremill.volumes.rows import concatenate
from wiremill.volumes.store import to_url

REPEATS = 3


def peer(name: str, file: Path) -> float:
    """The processor seconds that `peers.py` reports, after its imports."""
    command = [sys.argv[1], Path(__file__).with_name("peers.py"), name, file]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, cwd=file.parent)
    return float(done.stdout.split()[-1])


def fafb(folder: Path) -> None:
    start = time.process_time()
    (section,) = read_sections(to_url(data_folder() / "fafb_tiles/layout_acquire.txt"))
    stitcher = Stitcher(section, StitchSettings())
    matches, thumbnails = stitcher.survey(np.arange(len(section.tiles)), match=True)
    stitcher.solve(matches, list(thumbnails.values()), may_retry=True)
    ours = time.process_time() - start
    (folder / "fafb.json").write_text(json.dumps(list(map(tile_spec, section.tiles))))
    theirs = peer("feabas", folder / "fafb.json")
    print(f"wiremill {ours:.1f} s, feabas {theirs:.1f} s, {theirs / ours:.1f} times as fast")


def section_of_5000() -> dict[str, list[object]]:
    """Tiles of 3,840 px, each with an affine distortion, and 50 noisy matches to a neighbour."""
    rng, tiles, true = np.random.default_rng(0), [], []
    for row, column in np.ndindex(50, 100):
        corner, domain = np.array([column, row]) * 3400.0, pixel_domain(3840, 3840)
        true.append(
            Chain((Polynomial.affine(np.eye(2) + rng.normal(0, 0.002, (2, 2)), corner),), domain)
        )
        stage = Polynomial.shift(*corner + rng.normal(0, 30, 2))
        tiles.append(Tile(f"{row}.{column}", 0, "file:///none", Chain((stage,), domain)))
    extents, tables = np.stack([place.extent() for place in true]), []
    for a, b in neighbours(extents, 0).tolist():
        points = rng.uniform(extents[[a, b], 0].max(0), extents[[a, b], 1].min(0), (50, 2))
        p, q = (true[n].inverse(points) + rng.normal(0, 0.5, points.shape) for n in (a, b))
        tables.append(as_matches(a, b, (p, q, np.ones(50))))
    return {
        "tiles": list(map(tile_spec, tiles)),
        "matches": match_specs(concatenate(tables), tiles),
    }


def solve(content: dict[str, list[object]], stiffness: float | None) -> float:
    tiles = [read_tile_spec(spec, {}) for spec in content["tiles"]]
    start = time.process_time()
    matches = concatenate(read_match_specs(content["matches"], tiles))
    montage = solve_montage(
        [tile.place for tile in tiles], matches, StitchSettings(stiffness=stiffness)
    )
    seconds = time.process_time() - start
    misses = np.linalg.norm(np.subtract(*placed(matches, montage.places)), axis=1)
    print(f"  mean residual {misses.mean():.3f} px")
    return seconds


def solver(folder: Path) -> None:
    content = section_of_5000()
    (folder / "solve.json").write_text(json.dumps(content))
    theirs = statistics.median(peer("bigfeta", folder / "solve.json") for _ in range(REPEATS))
    for label, stiffness in (("one stiffness", 1e-3), ("with the sweep", None)):
        ours = statistics.median(solve(content, stiffness) for _ in range(REPEATS))
        print(f"{label}: {ours:.2f} s, BigFeta {theirs:.2f} s, {theirs / ours:.2f} times as fast")


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    for name in sys.argv[2:]:
        with TemporaryDirectory() as scratch:
            {"fafb": fafb, "solver": solver}[name](Path(scratch))
