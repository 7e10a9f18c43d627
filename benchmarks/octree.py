"""What passes up the octree, beside the cost model: `python -m benchmarks.octree`."""

import ctypes
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import common
from wiremill.engine.lease import Lease
from wiremill.pipeline.stages import plan_resolved
from wiremill.segmentation.octree.octree_stage import OctreeStage

SIZES = ((1, 1, 1), (4, 2, 2), (8, 4, 2))  # copies along z, y, x


def rows_left(stage: OctreeStage, level: int, index: int) -> int:
    tables = stage.load(level, index, "rest").values()
    return sum(len(next(iter(table.values()))) for table in tables)


def measure(stage: OctreeStage) -> None:
    """Run the stage in this process, and print a line for each wave."""
    for level, wave in enumerate(stage.waves()):
        peak, spent = 0, 0.0
        for index in range(wave.count):
            ctypes.CDLL(None).malloc_trim(0)
            common.reset_peak()
            before, start = common.memory("VmRSS"), time.process_time()
            wave.run(index)
            spent += time.process_time() - start
            peak = max(peak, common.memory("VmHWM") - before)
        left = model = ""
        if level <= stage.tree.height:
            left = f"{sum(rows_left(stage, level, index) for index in range(wave.count)):,}"
            model = f"{stage.cost.rows_left(stage.tree, level):,.0f}"
        figures = f"{peak / 1e6:8.0f} {spent:7.2f} {wave.seconds * wave.count:7.2f}"
        print(
            f"{stage.name:14}{wave.name:9}{wave.count:6}{left:>12}{model:>12}{figures}", flush=True
        )


def main() -> None:
    affinities = common.kasthuri("dev_affinities.h5", "affinities")
    for copies in (SIZES[0], *SIZES):  # the first pass loads the kernels
        source = common.mirrored(affinities, copies)
        print("\n" + " x ".join(map(str, source.shape[:0:-1])))
        print(
            f"{'':23}{'tasks':>6}{'rows left':>12}{'model':>12}{'peak MB':>8}{'s':>8}{'model':>8}"
        )
        with TemporaryDirectory() as name:
            inputs = {"affinities": str(common.store_affinities(source, Path(name, "layer")))}
            plan = plan_resolved({"output": f"{name}/run", "inputs": inputs, "segment": {}})
            plan.open(Lease(plan.folder.leases, "benchmark"))
            for stage in plan.stages:
                measure(stage)


if __name__ == "__main__":
    main()
