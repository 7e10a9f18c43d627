"""The largest task of each wave as the volume grows 64-fold, beside the cost model.

python -m benchmarks.octree [mirrored] [woodpile] [--nested]
"""

import ctypes
import sys
import time
import tracemalloc
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np

from benchmarks import common
from wiremill.engine.lease import Lease
from wiremill.engine.stage import Wave
from wiremill.pipeline.planning import plan_from_keys
from wiremill.segmentation.agglomeration.shared_steps import Step
from wiremill.segmentation.octree import octree_stage
from wiremill.segmentation.octree.costs import INTERPRETER
from wiremill.segmentation.octree.octree_stage import OctreeStage
from wiremill.volumes.box import Triple, describe, triple
from wiremill.volumes.importers.source import Source
from wiremill.volumes.rows import Tables
from wiremill.volumes.store import Store

CHUNK, SIDES = (32, 64, 64), (4, 16)  # z, y, x; and leaves along each side of the volume
COLUMNS = ("rows", "reads", "given MB", "arrays MB", "RSS MB")
_WIDTH, _PIECE = 15, 40  # of a neurite of the woodpile and of its supervoxels, in voxels
_TRACED = 8  # tasks of a wave, those that were given the most


def mirrored(shape: Triple) -> Source:
    """Real affinities. What crosses them from side to side has no end once they are mirrored."""
    affinities = common.kasthuri("dev_affinities.h5", "affinities")
    copies = triple(-(-np.array(shape) // affinities.shape[1:]))
    return Source((3, *shape), affinities.dtype, common.mirrored(affinities, copies).read)


def woodpile(shape: Triple) -> Source:
    """Nothing but neurites through the whole volume, in layers along x and along y by turns.

    Every other one is a single supervoxel. The rest are chains, with links of random strength.
    """

    def read(index: tuple[slice, ...]) -> np.ndarray:
        z, y, x = np.ogrid[index]
        turned = z // _WIDTH % 2 == 1
        along, across = np.where(turned, y, x), np.where(turned, x, y)
        neurite = z // _WIDTH * 1009 + across // _WIDTH
        link = 100 + (neurite * 7919 + along // _PIECE * 104729) ** 2 % 151
        lengthwise = np.where((along % _PIECE == 0) & (neurite % 2 == 1), link, 255)
        sideways = np.where(across % _WIDTH == 0, 10, 255)
        upward = np.where(z % _WIDTH == 0, 10, 255)
        flat = np.where(turned, sideways, lengthwise), np.where(turned, lengthwise, sideways)
        return np.stack(np.broadcast_arrays(*flat, upward)).astype(np.uint8)

    return Source((3, *shape), np.dtype(np.uint8), read)


def watch(work: Callable[[], object]) -> Counter[str]:
    """Run a task or a piece: the rows and bytes that it was given, its reads, and its peak."""
    seen, receive, read, get = Counter[str](), OctreeStage.receive, Step.read, Store.get

    def counted(tables: Tables) -> Tables:
        for rows in tables.values():
            seen["rows"] += len(np.atleast_1d(next(iter(rows.values()))))
            seen["given MB"] += sum(column.nbytes for column in rows.values())
        return tables

    def counted_receive(stage: OctreeStage, level: int, index: int) -> object:
        tables, faces = receive(stage, level, index)
        return counted(tables), faces

    def counted_get(store: Store, *request: object) -> object:
        seen["reads"] += "/scratch" in store.url
        return get(store, *request)  # type: ignore[arg-type]

    common.reset_peak()
    with (
        mock.patch.object(OctreeStage, "receive", counted_receive),
        mock.patch.object(Step, "read", lambda *piece: counted(read(*piece))),
        mock.patch.object(Store, "get", counted_get),
    ):
        work()
    seen["RSS MB"] = common.memory("VmHWM")
    return seen


def arrays_peak(work: Callable[[], object]) -> int:
    """The most bytes that it allocates at once, which leaves out the interpreter's."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def largest(works: list[Callable[[], object]]) -> list[str]:
    """Run each. Their number, the most of each of the `COLUMNS`, and the seconds of all."""
    ctypes.CDLL(None).malloc_trim(0)
    start = time.process_time()
    seen = [watch(work) for work in works]
    spent = time.process_time() - start
    most = {name: max(own[name] for own in seen) for name in COLUMNS}
    traced = np.argsort([own["rows"] for own in seen])[-_TRACED:].tolist()
    most["arrays MB"] = max(arrays_peak(works[index]) for index in traced)
    figures = [f"{n / 1e6:.1f}" if "MB" in name else f"{n:,}" for name, n in most.items()]
    return [str(len(works)), *figures, f"{spent:.1f}"]


def steps_of_first_task(wave: Wave) -> list[Step]:
    """It loads the kernels. In a wave of rounds, it also makes every piece of every step."""
    steps, complete = dict[str, Step](), Step.complete

    def noted(step: Step, task: int) -> None:
        complete(step, task)
        steps[step.folder.url] = step

    with mock.patch.object(Step, "complete", noted):
        wave.run(0)
    return list(steps.values())


def measure(stage: OctreeStage) -> None:
    """Run the stage in this process, and print a line for each wave and each kind of step."""
    for level, wave in enumerate(stage.waves()):
        kinds = defaultdict[str, list[Step]](list)
        for step in steps_of_first_task(wave):
            kinds[step.folder.url.rpartition("/")[2]].append(step)
        rows = stage.cost.rows_into(stage.tree, level) if 0 < level <= stage.tree.height else 0
        memory, seconds = (wave.memory - INTERPRETER) / 1e6, wave.seconds * wave.count
        tasks = largest([partial(wave.run, index) for index in range(wave.count)])
        show(f"{stage.name} {wave.name}", *tasks, f"{rows:,.0f}", f"{memory:.1f}", f"{seconds:.1f}")
        for kind, steps in kinds.items():
            pieces = largest([partial(own.make, n) for own in steps for n in range(own.count)])
            show(f"  {kind}", *pieces, "in steps of", str([own.count for own in steps]))


def show(name: str, *figures: str) -> None:
    print(f"{name:22}" + "".join(f"{figure:>11}" for figure in figures), flush=True)


def main() -> None:
    if "--nested" in sys.argv:
        octree_stage.MOST_NESTED = sys.maxsize
    tissues = [own for own in (mirrored, woodpile) if own.__name__ in sys.argv]
    for tissue in tissues or (mirrored, woodpile):
        for side in SIDES:
            shape = triple(side * n for n in CHUNK)
            print(f"\n{tissue.__name__}, {describe(shape)}")
            show("", "tasks", *COLUMNS, "s", "model rows", "model MB", "model s")
            with TemporaryDirectory() as name:
                layer = common.store_affinities(tissue(shape), Path(name, "layer"))
                keys = {"output": f"{name}/run", "inputs": {"affinities": str(layer)}}
                plan = plan_from_keys(keys | {"segment": {"chunk_size": CHUNK[::-1]}})
                plan.open(Lease(plan.folder.leases, "benchmark"))
                for stage in plan.stages:
                    if isinstance(stage, OctreeStage):
                        measure(stage)


if __name__ == "__main__":
    main()
