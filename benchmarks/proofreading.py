"""How long proofreading takes on a graph of ten million supervoxels, and in how much memory.

    python -m benchmarks.proofreading scale|edit

The graph is the run on `kasthuri/dev.h5`, laid side by side 810 times; its largest cell goes on
through 200 of the copies. Its voxels are not stored, but made up from the small run's.
"""

import json
import shutil
import statistics
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import WORK, in_new_process, memory, read, run, seconds, weigh
from benchmarks.questions import reconstructed
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.pipeline.planning import plan_from_keys
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.edits import Link
from wiremill.proofreading.page.api import Api, Call
from wiremill.proofreading.workspace import Workspace
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import read_parts, write_parquet

TILE, LARGE = Box.at((0, 0, 0), (146, 512, 512)), WORK / "ten-million"
TILES, CHAINED, EARLIER_EDITS = (
    Grid(Box.at((0, 0, 0), (1600, 4608, 4608)), (160, 512, 512)),
    200,
    2000,
)
IDS = {"merges": "a b", "region_graph": "a b", "joins": "a b", "segments": "id"}
IDS["assignments"] = "id pre_id post_id pre_supervoxel_id post_supervoxel_id"


def moved_ids(ids: np.ndarray, tile: int) -> np.ndarray:
    voxels = first_voxels(ids, TILE) + TILES.box(tile).start
    return np.ravel_multi_index(tuple(voxels.T), TILES.bounds.shape).astype(np.uint64) + 1


def moved(name: str, rows: Rows, tile: int) -> Rows:
    rows = rows | {column: moved_ids(rows[column], tile) for column in IDS[name].split()}
    for axis, shift in zip("zyx", TILES.box(tile).start, strict=True):
        places = (
            n for n in rows if n.removeprefix("pre_").removeprefix("post_").rstrip("012") == axis
        )
        rows |= {column: rows[column] + shift for column in places}
    if "first_edge" in rows:
        voxel, channel = np.divmod(rows["first_edge"] * (rows["edges"] > 0), 3)
        rows["first_edge"] = (moved_ids(voxel + 1, tile) - 1) * 3 + channel
    return rows


def lay_out(source: Path) -> None:
    shutil.copytree(
        source, LARGE, ignore=shutil.ignore_patterns("*_*_*", "*.parquet", "proofreading")
    )
    tables = {n: concatenate(read_parts(Store(to_url(source / f"{n}.parquet")))) for n in IDS}
    segments = tables["segments"]
    largest = segments["id"] == segments["id"][segments["supervoxels"].argmax()]
    for tile in range(len(TILES)):
        own = {name: moved(name, rows, tile) for name, rows in tables.items()}
        if tile == 0:
            own["segments"]["supervoxels"] = segments["supervoxels"] * np.where(largest, CHAINED, 1)
        elif tile < CHAINED:
            ends = [moved_ids(segments["id"][largest], n) for n in (tile - 1, tile)]
            for name in ("merges", "region_graph"):
                link = take(own[name], np.zeros(1, int)) | dict(
                    zip("ab", np.sort(ends, 0), strict=True)
                )
                own[name] = concatenate([own[name], link])
            own["segments"] = take(own["segments"], ~largest)
        for name, rows in own.items():
            write_parquet(Store(to_url(LARGE / f"{name}.parquet")), f"{tile}.parquet", rows)
    for name in ("supervoxels", "segmentation"):
        info = json.loads((LARGE / name / "info").read_text())
        info["scales"][0]["size"] = TILES.bounds.shape[::-1]
        (LARGE / name / "info").write_text(json.dumps(info))


class Copies:
    """Reads as the large supervoxel layer would, from the small one's chunks."""

    def __init__(self, source: Path) -> None:
        self.small, self.plain = Layer.open(to_url(source / "supervoxels")), Layer.read

    def read(self, layer: Layer, box: Box) -> np.ndarray:
        ids = np.zeros(box.shape, np.uint64)
        for tile in TILES.touching(box):
            corner = TILES.box(tile).start
            if (part := Box.at(corner, TILE.shape) & box).size:
                own = self.plain(self.small, Box.at(np.subtract(part.start, corner), part.shape))
                values, places = np.unique(own, return_inverse=True)
                ids[part.within(box)] = (moved_ids(values.clip(1), tile) * (values > 0))[places]
        return ids


def session(source: Path, first: bool) -> dict[str, Any]:
    """An edit's time includes what the panel asks for afterwards, but for chunks and meshes."""
    began, found, copies = time.perf_counter(), {}, Copies(source)
    Layer.read = lambda layer, box: copies.read(layer, box)
    api = Api(work := Workspace(RunFolder.at(to_url(LARGE))))

    def call(name: str, **fields: Any) -> Any:
        return api(name, Call(author="a", seen=len(work.history), **fields))

    def shown(name: str, **fields: Any) -> None:
        call(name, **fields)
        call("state", cells=[cell]), call("cell", cells=[cell]), call("cells")

    cell = int(work.graph.ids[np.bincount(work.graph.cells).argmax()])
    shown("state")
    found["open"] = time.perf_counter() - began
    for name, indexed in {
        "until cuts": work.contacts,
        "until questions": api.questions.found,
    }.items():
        indexed.result()
        found[name] = time.perf_counter() - began
    rng, times = np.random.default_rng(len(work.history)), dict[str, list[float]]()
    for _ in range(5):
        members = work.graph.ids[work.graph.members(cell)]
        found["supervoxels of the cell"] = len(members)
        ids = np.append(rng.choice(members, 2, replace=False), rng.choice(work.members.ids[1:]))
        red, blue, other = ([own] for own in first_voxels(ids, TILES.bounds)[:, ::-1].tolist())
        edits = {
            "merge": partial(shown, "merge", red=red, blue=other),
            "preview": partial(shown, "preview", red=red, blue=blue),
            "cut": partial(shown, "cut", red=red, blue=blue),
            "undo": partial(shown, "undo"),
        }
        for name, edit in edits.items():
            times.setdefault(name, []).append(seconds(edit))
        asked = call("question")
        value = "different" if asked["together"] else "same"
        answer = partial(shown, "answer", question=asked["question"], value=value)
        times.setdefault("answer", []).append(seconds(answer) + seconds(partial(call, "question")))
    found |= {name: (statistics.median(own), max(own)) for name, own in times.items()}
    found |= {"supervoxels": len(work.members.ids) - 1, "peak GB": memory("VmHWM") / 1e9}
    if first:
        fill_journal(work, rng)
    return {name: np.round(own, 2).tolist() for name, own in found.items()}


def fill_journal(work: Workspace, rng: np.random.Generator) -> None:
    """With merges of random cells, and with removals of random edges."""
    with work.current():
        edges = work.graph.edges(nodes := np.arange(len(work.members.ids) // 10))
        places = work.history.entries[0].places
        for link in work.graph.unlinking(
            nodes, take(edges, rng.choice(len(edges["weight"]), EARLIER_EDITS // 2))
        ):
            a, b = rng.choice(work.members.ids[1:], 2).tolist()
            work.record("b", "cut", places, [link])
            work.record("b", "merge", places, [Link("link", a, b, 1)])


def scale() -> None:
    source, _ = reconstructed("kasthuri")
    if not LARGE.exists():
        lay_out(source)
    shutil.rmtree(LARGE / "proofreading", ignore_errors=True)
    print("First:", in_new_process(session, source, True))
    print(f"After {EARLIER_EDITS} edits:", in_new_process(session, source, False))


def edit() -> None:
    """The CPU seconds of a run made from one small edit, with sparing and without."""
    from wiremill.pipeline.steps import edit as editing

    keys = {"pyramids": {}, "meshes": {}, "skeletons": {}}
    spec = json.loads((WORK / f"{reconstructed('kasthuri')[0].name}.json").read_text())
    source = run(spec.pop("output"), **spec | keys)
    ids, sizes = np.unique(read(source / "segmentation"), return_counts=True)
    a, b = ids[np.argsort(sizes)[len(ids) // 2 :][:2]]
    (file := WORK / "one-edit.csv").write_text(f"action,a,b\nmerge,{a},{b}\n")
    for name in ("warm-up", "sparing", "whole"):
        if name == "whole":
            editing._sparing = lambda origin, renaming, stage: stage
        shutil.rmtree(output := WORK / "one-edit", ignore_errors=True)
        edit = {"run": str(source), "file": str(file)}
        costs = weigh(plan_from_keys({"output": str(output), "edit": edit, "report": False} | keys))
        print(name, {stage: round(time, 2) for stage, (time, _) in costs.items()})


if __name__ == "__main__":
    for name in sys.argv[1:]:
        globals()[name]()
