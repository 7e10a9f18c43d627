"""A run whose connectome comes from random assignments, with ids above 2**63."""

import numpy as np

from tests.helpers import run_plan
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Feed, Table
from wiremill.synapses.connectome_stage import ConnectomeStage
from wiremill.synapses.table import COLUMNS
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import take
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import write_parquet

BOX, RESOLUTION, BIG = Box.at((1, -70, 30), (90, 400, 500)), (40.0, 11.23, 11.23), 2**63 + 1


def assignments(seed, count=400):
    rng = np.random.default_rng(seed)
    rows = {name: rng.integers(0, 5, count).astype(dtype) for name, dtype in COLUMNS.items()}
    rows["id"] = rng.permutation(count).astype("u8") + np.uint64(BIG)
    rows["size"] = rng.integers(40, 50, count)
    for axis, values in zip("zyx", rng.integers(BOX.start, BOX.stop, (count, 3)).T, strict=True):
        rows[axis], rows[f"pre_{axis}"], rows[f"post_{axis}"] = values, *[values.astype("i4")] * 2
    for key in ("pre_id", "post_id", "pre_supervoxel_id", "post_supervoxel_id"):
        rows[key] = rng.geometric(0.2, count).astype("u8") + np.uint64(BIG)
    return rows


def consolidate(folder, rows, parts=3):
    source, output = Store(to_url(folder / "assignments")), Store(to_url(folder / "run"))
    for number, own in enumerate(np.array_split(np.arange(len(rows["id"])), parts)):
        write_parquet(source, f"{number}.parquet", take(rows, own))
    feed = Feed(Layer.new(source, Grid(BOX, BOX.shape), RESOLUTION, "uint64"), BOX, "a")
    stage = ConnectomeStage(
        output=output,
        segmentation=feed,
        assignments=Table(source, parts, "b"),
        renaming=None,
        merge_distance=700,
        autapses=False,
        orient=False,
    )
    run_plan(Plan(RunFolder(output), (stage,), {}))
    return folder / "run"
