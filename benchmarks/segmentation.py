"""Segmentation against waterz: `python -m benchmarks.segmentation`. Needs 20 GB."""

import ctypes
import shutil
import statistics
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import wiremill
from benchmarks import common
from wiremill.engine.plan import Plan
from wiremill.pipeline.planning import plan_from_keys
from wiremill.review.evaluation import metrics

TENFOLD = (5, 2, 1)
REPEATS = 3


def waterz_seconds(copies: tuple[int, int, int], repeats: int) -> tuple[float, float | None]:
    """The time of its call alone, on an array in its own form, and its VOI on the plain input."""
    import waterz

    def call(affinities: np.ndarray) -> np.ndarray:
        # Its score is one minus the mean affinity, and its channels are z, y, x.
        limits = {"aff_threshold_low": 0.01, "aff_threshold_high": 0.99}
        return next(waterz.agglomerate(affinities, [1 - 0.35], **limits))

    source = common.mirrored(common.kasthuri("dev_affinities.h5", "affinities"), copies)
    floats = source.read(tuple(slice(0, n) for n in source.shape[1:]))[::-1] / np.float32(255)
    call(floats[:, :8, :32, :32].copy())
    last = {}
    times = [common.seconds(lambda: last.update(result=call(floats))) for _ in range(repeats)]
    return statistics.median(times), voi(last["result"]) if copies == (1, 1, 1) else None


def voi(segmentation: np.ndarray) -> float:
    truth = common.kasthuri("dev.h5", "labels")[: len(segmentation)]
    return metrics.scores(metrics.overlaps(segmentation, truth))["voi"]


def leaf_peak(plan: Plan, stage_name: str) -> float:
    """The highest peak of the first four leaf tasks, in bytes per voxel above the warm interpreter.

    Agglomeration reads the supervoxels that `plan` has made.
    """
    wave, peaks = plan.wave(stage_name, "leaves"), []
    wave.run(0)
    for index in range(4):
        ctypes.CDLL(None).malloc_trim(0)
        common.reset_peak()
        before = common.memory("VmRSS")
        wave.run(index)
        peaks.append((common.memory("VmHWM") - before) / wave.grid.box(index).size)
    return max(peaks)


def whole_stage(folder: Path, layer: Path) -> tuple[float, float]:
    times = []
    for _ in range(REPEATS):
        shutil.rmtree(folder / "run", ignore_errors=True)
        keys = {"output": "run", "inputs": {"affinities": layer}, "segment": {}, "report": False}
        times.append(common.time_run(folder, keys, "--engine=local", "--workers=2"))
    paths = {"output": str(folder / "run"), "inputs": {"affinities": str(layer)}}
    common.weigh(plan := plan_from_keys(keys | paths | {"redo": ["segment"]}))
    stages = ("watershed", "agglomeration")
    peak = max(common.in_new_process(leaf_peak, plan, name) for name in stages)
    return statistics.median(times), peak


def main() -> None:
    affinities = common.kasthuri("dev_affinities.h5", "affinities")
    floats = affinities / np.float32(255)
    ours_voi = voi(wiremill.segment(affinities))
    wiremill.segment(floats[:, :8])
    ours, ours_float = (
        statistics.median(common.seconds(lambda a=a: wiremill.segment(a)) for _ in range(REPEATS))
        for a in (affinities, floats)
    )
    del floats
    theirs, their_voi = common.in_new_process(waterz_seconds, (1, 1, 1), REPEATS)
    theirs_tenfold, _ = common.in_new_process(waterz_seconds, TENFOLD, 1)

    results = []
    for copies in ((1, 1, 1), TENFOLD):
        with TemporaryDirectory() as name:
            layer = common.store_affinities(
                common.mirrored(affinities, copies), Path(name, "layer")
            )
            results.append(whole_stage(Path(name), layer))
    (plain, plain_peak), (tenfold, tenfold_peak) = results

    print(
        f"\nwaterz, one core: {theirs:.2f} s (VOI {their_voi:.3f}); tenfold {theirs_tenfold:.1f} s"
    )
    print(f"segment, uint8:   {ours:.2f} s (VOI {ours_voi:.3f}), {theirs / ours:.1f} times as fast")
    print(f"segment, float32: {ours_float:.2f} s, {theirs / ours_float:.1f} times as fast")
    print(f"whole stage, two cores, tenfold: {tenfold:.1f} s, {theirs_tenfold / tenfold:.1f} times")
    print(f"whole stage, plain: {plain:.1f} s; time per voxel, tenfold: {tenfold / plain / 10:.2f}")
    print(f"leaf peak, bytes per voxel: {plain_peak:.1f} plain, {tenfold_peak:.1f} tenfold")


if __name__ == "__main__":
    main()
