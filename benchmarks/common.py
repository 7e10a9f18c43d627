"""The benchmark input, and ways to time and weigh things."""

import ctypes
import json
import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wiremill.cli.runs import read_specs
from wiremill.engine.lease import Lease, identify
from wiremill.engine.plan import Plan
from wiremill.engine.settings import validate
from wiremill.engine.workers.pool import Job, reuse_freed_memory
from wiremill.nets.training.recipe import Recipe
from wiremill.pipeline.planning import make_plan
from wiremill.pipeline.refusal import RefusedError
from wiremill.pipeline.training import open_training
from wiremill.volumes.box import Resolution, Triple
from wiremill.volumes.importers.importer import import_volume, store_array
from wiremill.volumes.importers.source import Kind, Source
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

WIREMILL = (sys.executable, "-m", "wiremill")
RECIPES, WORK = Path(__file__).parents[1] / "recipes", Path(__file__).parent / "work"


def data_folder() -> Path:
    if "WIREMILL_DATA" not in os.environ:
        sys.exit(
            "Set WIREMILL_DATA to the folder that holds kasthuri/; see the manual's Benchmarks."
        )
    return Path(os.environ["WIREMILL_DATA"])


def stored(name: str, array: np.ndarray, resolution: Resolution, kind: Kind = "labels") -> str:
    """A layer in the work folder, made once."""
    store = Store(to_url(WORK / name))
    return store.url if store.get("info") else store_array(array, store, resolution, kind=kind)


def train(name: str, recipe: dict[str, Any]) -> str:
    """A model in the work folder, trained once. The recipe's paths start from `recipes`."""
    model = WORK / f"{name}.safetensors"
    if not model.exists():
        with open_training(validate(Recipe, recipe | {"output": str(model)}, RECIPES)) as training:
            training.run()
    return str(model)


def run(name: str, **keys: Any) -> Path:
    """Run or resume a spec in the work folder, and return its output. What differs is redone."""
    WORK.mkdir(exist_ok=True)
    spec = WORK / f"{name}.json"
    spec.write_text(json.dumps({"output": name, "report": False} | keys, default=str))
    command = [*WIREMILL, "run", spec, "--engine=local"]
    try:
        make_plan(*read_specs(spec, None))
    except RefusedError as refusal:
        command += [f"--redo={key}" for key in refusal.redo]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return WORK / name


def read(path: Path) -> np.ndarray:
    layer = Layer.open(to_url(path))
    return layer.read(layer.bounds)


def volume(name: str, dataset: str) -> np.ndarray:
    with h5py.File(data_folder() / name) as file:
        return file[dataset][:]


def kasthuri(name: str, dataset: str) -> np.ndarray:
    return volume(f"kasthuri/{name}", dataset)


def mirrored(affinities: np.ndarray, copies: Triple) -> Source:
    """The volume reflected to `copies` (z, y, x) times its size, with edges the right way round.

    An edge across a mirror joins a voxel to its own image, and copies the edge beside it.
    """

    def read(index: tuple[slice, ...]) -> np.ndarray:
        channels = []
        for channel, data in enumerate(affinities):
            picks = []
            for axis, (span, n) in enumerate(zip(index, data.shape, strict=True)):
                at = np.arange(span.start, span.stop) % (2 * n)
                along = axis == 2 - channel
                picks.append(np.clip(np.where(at < n, at, 2 * n - 1 - at + along), along, n - 1))
            channels.append(data[picks[0]][:, picks[1]][:, :, picks[2]])
        return np.stack(channels)

    shape = (3, *np.multiply(affinities.shape[1:], copies).tolist())
    return Source(shape, affinities.dtype, read)


def store_affinities(source: Source, path: Path) -> Path:
    import_volume(source, Store(to_url(path)), resolution=(30.0, 12.0, 12.0), kind="affinities")
    return path


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def megabytes(folder: Path) -> float:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file()) / 1e6


def time_run(folder: Path, keys: dict[str, Any], *flags: str) -> float:
    """The wall time of `wiremill run`, from the start of its process to the end."""
    spec = folder / "spec.json"
    spec.write_text(json.dumps(keys, default=str))
    command = [*WIREMILL, "run", str(spec), *flags]
    return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def memory(field: str) -> int:
    """Bytes of this process, now (VmRSS) or at its peak (VmHWM). Linux only."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


def reset_peak() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def weigh(plan: Plan) -> dict[str, tuple[float, int]]:
    """Run a plan in this process: each stage's processor seconds, and its tasks' highest peak."""
    reuse_freed_memory()
    plan.open(lease := Lease(plan.folder.leases, "benchmark", identify()))
    costs = {}
    with lease.renewed():
        for stage in plan.stages:
            start = time.process_time()
            ctypes.CDLL(None).malloc_trim(0)
            reset_peak()
            for wave in stage.waves():
                job = Job.of(stage, wave, lease)
                job.marks.begin()
                for index in job.marks.pending(range(wave.count)):
                    job(index)
                job.marks.seal()
            plan.finish(stage)
            costs[stage.name] = time.process_time() - start, memory("VmHWM")
    plan.folder.close()
    lease.release()
    return costs
