"""How time and a task's memory grow at ten times the size.

python -m benchmarks.growth clefts|connectome|shapes|from_tiles
"""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.common import in_new_process, kasthuri, megabytes, weigh
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Feed, Table
from wiremill.pipeline.planning import plan_from_keys
from wiremill.simulation.damage import distort
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.simulation.tissue import RESOLUTION
from wiremill.synapses.connectome_stage import ConnectomeStage
from wiremill.synapses.table import COLUMNS
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.importers.importer import store_array
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import read_parts, write_parquet


def clefts(folder: Store, times: int) -> Plan:
    """A million specks of one to a few voxels, for each time."""
    rng, shape = np.random.default_rng(0), (40, 512, 2220)
    specks = np.concatenate([rng.integers(0, 9, shape, np.uint8) == 0] * times, 1)
    specks[::3] = specks[:, ::3] = specks[..., ::3] = False
    specks = np.repeat(specks, 2, 0).view(np.uint8) * np.uint8(255)
    inputs = {"probability": store_array(specks, folder / "in", RESOLUTION, kind="image")}
    keys = {"inputs": inputs, "components": {"chunk_size": [512, 512, 40]}, "report": False}
    return plan_from_keys(keys | {"output": (folder / "run").url})


def connectome(folder: Store, times: int) -> Plan:
    """A million clefts for each time, one to a cubic micrometre. A tenth have a twin nearby."""
    rng, box = np.random.default_rng(0), Box.at((0, 0, 0), (2500 * times, 12_500, 12_500))
    count, parts, cells = 100_000, 10 * times, 100_000 * times
    for part in range(parts):
        rows = {name: rng.integers(1, 200, count).astype(dtype) for name, dtype in COLUMNS.items()}
        rows["id"] = np.arange(count, dtype=np.uint64) + np.uint64(part * count + 1)
        drawn = dict(zip("zyx", box.shape, strict=True)) | {"pre_id": cells, "post_id": cells}
        for key, top in drawn.items():
            rows[key][:] = rng.integers(1, top, count)
            rows[key][::10] = rows[key][1::10]
        write_parquet(folder / "in", f"{part}.parquet", rows)
    feed = Feed(Layer.new(folder, Grid(box, box.shape), (40.0, 8.0, 8.0), "uint64"), box, "")
    stage = ConnectomeStage(
        output=folder / "run",
        segmentation=feed,
        assignments=Table(folder / "in", parts, ""),
        renaming=None,
        merge_distance=700,
        autapses=False,
        orient=False,
    )
    return Plan(RunFolder(folder / "run"), (stage,), {})


def shapes(folder: Store, times: int) -> Plan:
    """Copies of a block of dev.h5's labels, each with ids of its own."""
    block = kasthuri("dev.h5", "labels")[:65, :257, :257].astype(np.uint32)
    labels = np.concatenate([block + (block > 0) * np.uint32(n << 16) for n in range(2 * times)], 2)
    keys = {"inputs": {"segmentation": store_array(labels, folder / "in", RESOLUTION)}}
    keys |= {"pyramids": {}, "meshes": {}, "skeletons": {}}
    return plan_from_keys(keys | {"output": (folder / "run").url, "report": False})


def compare(name: str) -> None:
    totals = []
    for times in (1, 10):
        with TemporaryDirectory() as folder:
            plan = in_new_process(globals()[name], store := Store(to_url(folder)), times)
            costs = in_new_process(weigh, plan)
            totals.append(sum(seconds for seconds, _ in costs.values()))
            peaks = ", ".join(f"{stage} {peak / 1e6:.0f} MB" for stage, (_, peak) in costs.items())
            print(f"{name} x {times}: {totals[-1]:.1f} s; {peaks}", flush=True)
            if name == "clefts":
                parts = read_parts(store / "run/components.parquet", ["id"])
                print(f"  {sum(len(rows['id']) for rows in parts):,} components")
    print(f"  {totals[1] / totals[0]:.1f} times as long")


def from_tiles() -> None:
    """The cost of stitching and aligning 32 sections of dev.h5, each bent and cut into four."""
    rng, tiles = np.random.default_rng(0), []
    for z, section in enumerate(kasthuri("dev.h5", "raw")[:32]):
        tiles += cut_tiles(distort(section, rng, 2, 6, 1.5, None).pixels, z, 2, 0.15, 4, rng)
    with TemporaryDirectory() as folder:
        store_tiles(tiles, Store(to_url(folder)) / "tiles")
        keys = {"inputs": {"tiles": f"{folder}/tiles/tiles.csv", "resolution": [12, 12, 30]}}
        keys |= {"stitch": {"render": False, "margin": 8}, "align": {}, "report": False}
        costs = weigh(plan_from_keys(keys | {"output": f"{folder}/run"}))
        print({stage: round(seconds, 1) for stage, (seconds, _) in costs.items()})
        print({own.name: round(megabytes(own), 1) for own in Path(folder, "run").iterdir()})


if __name__ == "__main__":
    for name in sys.argv[1:]:
        from_tiles() if name == "from_tiles" else compare(name)
