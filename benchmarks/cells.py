"""The figures of the table of cells: `python -m benchmarks.cells memory|kasthuri|cable`."""

import csv
import os
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.spatial import KDTree

from benchmarks.common import data_folder, in_new_process, kasthuri, memory, run, stored
from wiremill import Connectome
from wiremill.analysis.cells import class_counts
from wiremill.analysis.cells.cells_stage import Cells
from wiremill.analysis.cells.ends import READ
from wiremill.analysis.cells.layering import GivenLayers
from wiremill.analysis.cortical_layers.arcs import PLANE
from wiremill.analysis.cortical_layers.model import Layers
from wiremill.engine.stage import Feed, Table
from wiremill.segmentation.annotations import Somata, _digest
from wiremill.synapses.connectome_stage import PER_BUCKET
from wiremill.synapses.table import COLUMNS
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards, shard_of, write_shard
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import concatenate, take
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import points, read_parts, write_parquet

VOXEL, CHUNK = (40.0, 8.0, 8.0), (64, 256, 256)
NODES, RECORDS = 25_000, 47_000  # of a cell, which has 100 µm³ and 100 synapses each way
PIECE = 25  # records that a chunk has of a cell
MIDDLE = 73_000  # nm, of the smaller cube; a skeleton outside the volume is refused


def _stage(folder: Path, cells: int, rng: np.random.Generator) -> Cells:
    """On a cube of 100 µm³ for each cell, of which only the first chunk is stored."""
    store, side = Store(to_url(folder)), (100e9 * cells) ** (1 / 3)
    grid = Grid(Box.at((0, 0, 0), np.divide(side, VOXEL)), CHUNK)
    labels, feeds = kasthuri("dev.h5", "labels")[:64, :256, :256].astype(np.uint64), []
    for name, voxels in (("segmentation", labels), ("semantic", (labels % 6).astype(np.uint8))):
        layer = Layer.new(store / name, grid, VOXEL, voxels.dtype.name)
        layer.create({})
        layer.write(grid.box(0), voxels)
        feeds.append(Feed(layer, grid.bounds, name))
    somata = rng.integers(grid.bounds.shape[::-1], size=(cells, 3))
    np.savetxt(folder / "somata.csv", somata, "%d", ",", header="x,y,z", comments="")
    parts = count_shards(100 * cells, PER_BUCKET)
    rows = {name: rng.integers(1, cells, 100 * cells // parts) for name in READ}
    write_parquet(store / "synapses", "0.parquet", {k: rows[k].astype(COLUMNS[k]) for k in rows})
    return Cells(
        output=store,
        segmentation=feeds[0],
        semantic=feeds[1],
        synapses=Table(store / "synapses", parts, ""),
        skeletons=Table(
            store / "segmentation/skeletons", min(count_shards(grid.bounds.size, 5e7), 1 << 16), ""
        ),
        somata=Somata(to_url(folder / "somata.csv"), _digest(np.unique(somata[:, ::-1], axis=0))),
        given_layers=GivenLayers("", Layers(PLANE, np.linspace(0, side, 6))),
        marks=None,
        chunk=CHUNK,
        min_compartment=2000,
        max_spine=5000,
    )


def _cell(rng: np.random.Generator) -> tuple[bytes, np.ndarray]:
    """A skeleton of twigs of 2 µm, as it is stored, and what chunks see of it."""
    twigs = rng.normal(0, 23, (NODES // 50, 1, 3)) * np.arange(1, 51)[:, None]
    nodes, parents = twigs.reshape(-1, 3) + MIDDLE, np.arange(NODES) - 1
    for first in range(50, NODES, 50):
        parents[first] = rng.integers(max(first - 150, 0), first)
        nodes[first : first + 50] += nodes[parents[first]] - MIDDLE
    edges = np.column_stack([parents, np.arange(NODES)])[1:].astype("<u4")
    parts = np.array([NODES, NODES - 1], "<u4"), nodes[:, ::-1].astype("<f4"), edges
    stored = b"".join(own.tobytes() for own in (*parts, np.full(NODES, 100, "<f4")))
    bins = rng.choice(nodes, RECORDS) // VOXEL // class_counts.bin_sides(VOXEL)
    kinds = rng.choice([0, 2, 3], RECORDS, p=[0.1, 0.1, 0.8])
    return stored, class_counts.records(kinds, bins, rng.integers(1, 500, RECORDS))


def _feed_describe(stage: Cells, cells: int, rng: np.random.Generator) -> None:
    """Write all that the first task of `describe` reads."""
    assert stage.skeletons
    ids, shuffle = np.arange(1, cells + 1, dtype=np.uint64), stage.shuffle
    ids, shards = ids[shard_of(ids, stage.parts) == 0], stage.skeletons.parts
    shapes, load = [_cell(rng) for _ in range(8)], []
    for shard in range(0, shards, stage.parts):
        own = ids[shard_of(ids, shards) == shard]
        data = [shapes[cell % 8][0] for cell in own.tolist()]
        ends = np.cumsum(list(map(len, data)))
        write_shard(stage.skeletons.store, shard, shards, own, ends, b"".join(data))
    for cell in ids.tolist():
        load += [(cell, own.tobytes()) for own in shapes[cell % 8][1].reshape(-1, PIECE)]
    for deal in range(shuffle.deals):
        owners, pieces = zip(*load[deal :: shuffle.deals], strict=True)
        rows = {"id": np.array(owners, np.uint64), "piece": np.fromiter(pieces, object)}
        shuffle._write(f"deal/{deal * shuffle.ranges}", [rows], stage.parts // shuffle.ranges)


def _repeat(stage: Cells, name: str, count: int) -> None:
    """Let the file of a wave's first task stand for those of `count` tasks."""
    for index in range(1, count):
        os.link(*(str(stage.scratch / name.format(own)) for own in (0, index)))


def _weigh(task: Callable[[int], None], index: int) -> tuple[float, float]:
    start = time.process_time()
    task(index)
    return memory("VmHWM") / 1e9, time.process_time() - start


def peaks() -> None:
    """One task of each wave, at its full size and in a new process, on made-up inputs."""
    for cells in (31_250, 1_000_000):
        with TemporaryDirectory() as folder:
            stage = _stage(Path(folder), cells, rng := np.random.default_rng(0))
            shuffle, waves = stage.shuffle, {wave.name: wave for wave in stage.waves()}
            print(f"{cells:,} cells, {100 * cells:,} synapses")
            for name, wave in waves.items():
                if name == "bundle":
                    _repeat(stage, "pieces/{}.cell_id", stage.ends.senders)
                    records = _cell(rng)[1][: int(shuffle.sender_bytes / 17) // PIECE * PIECE]
                    pieces = [own.tobytes() for own in records.reshape(-1, PIECE)]
                    for chunk in range(shuffle.bundle_size):
                        ids = (rng.choice(cells - 1, len(pieces), replace=False) + 1).tolist()
                        shuffle.send_pieces(chunk, dict(zip(ids, pieces, strict=True)))
                elif name == "deal":
                    _repeat(stage, "bundle/{}", shuffle.deal_size)
                elif name == "describe":
                    _feed_describe(stage, cells, rng)
                peak, seconds = in_new_process(_weigh, wave.run, 0)
                print(f"  {name}: {wave.count:,} tasks, {peak:.2f} GB, {seconds:.1f} s")
            fitting = replace(stage, given_layers=None)
            peak, seconds = in_new_process(_weigh, fitting.pieces, fitting.waves()[0].count - 1)
            print(f"  fitting the layers: {peak:.2f} GB, {seconds:.1f} s")


def spines() -> None:
    """On the true cells of dev.h5, with the starter's classes, against the paper's synapses."""
    voxel = (30.0, 12.0, 12.0)
    inputs = {
        "image": stored("dev-image", kasthuri("dev.h5", "raw"), voxel, "image"),
        "segmentation": stored("dev-labels", kasthuri("dev.h5", "labels"), voxel),
    }
    output = run("cells", inputs=inputs, semantic={}, skeletons={}, cells={})
    nodes = concatenate(read_parts(Store(to_url(output / "nodes.parquet"))))
    with (data_folder() / "kasthuri/dev_synapse_types.csv").open() as file:
        listed = [row for row in csv.DictReader(file) if int(row["pre_id"] or 0)]

    def nearest(row: dict[str, str], side: str, column: str) -> int:
        own = take(nodes, nodes["cell_id"] == int(row[f"{side}_id"]))
        place = (np.array([row[axis] for axis in "zyx"], float) + 0.5) * voxel
        return int(own[column][KDTree(points(own, suffix="_nm")).query(place)[1]])

    for side in ("pre", "post"):
        found = np.bincount([nearest(row, side, "class") for row in listed], minlength=4)
        print(f"{len(listed)} {side}synaptic nodes: {found[2]} axon, {found[3]} dendrite,", end=" ")
        print(f"{found[0]} unknown")
    cable = {row["id"]: row["cable_nm"] for row in Connectome(output).cells().to_pylist()}
    whole = [row for row in listed if cable[int(row["post_id"])] > 5000]
    print(f"{len(listed) - len(whole)} are on fragments of under 5 µm, and left out below")
    for kind, flag in (("spines", "1"), ("shafts", "0")):
        found = [nearest(row, "post", "spine") > 0 for row in whole if row["on_spine"] == flag]
        print(f"{len(found)} synapses on {kind}: {sum(found)} are on a node of a spine")


def cable() -> None:
    """Of the true cells of dev.h5, as the skeletons' chunks get smaller."""
    labels = stored("dev-labels", kasthuri("dev.h5", "labels"), (30.0, 12.0, 12.0))
    whole = None
    for chunk in ([2048, 2048, 512], [256, 256, 64], [128, 128, 32]):
        keys = {"skeletons": {"chunk_size": chunk}, "cells": {}}
        output = run("cable", inputs={"segmentation": labels}, **keys)
        found = Connectome(output).cells()["cable_nm"].to_numpy()
        whole = found if whole is None else whole
        ratios = found[whole > 2000] / whole[whole > 2000]
        print(f"{chunk}: {found.sum() / 1e3:,.0f} µm; of {len(ratios)} cells over 2 µm,", end=" ")
        print(f"{ratios.min():.2f} to {ratios.max():.2f} times that in one chunk")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        {"memory": peaks, "kasthuri": spines, "cable": cable}[name]()
