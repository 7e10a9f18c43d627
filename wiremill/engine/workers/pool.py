"""The process pool in which both engines run tasks."""

from __future__ import annotations

import ctypes
import multiprocessing
import os
import platform
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import psutil

from wiremill.engine.devices import DeviceLog
from wiremill.engine.lease import Lease, repeating
from wiremill.engine.marks import Failure, Marks
from wiremill.engine.settings import count_from_environment
from wiremill.engine.stage import Runtime, Stage, Wave
from wiremill.engine.workers import gpus
from wiremill.engine.workers.gpu_probe import Gpu
from wiremill.errors import WiremillError

JOB_OVERHEAD = 2**30  # bytes that a worker needs beside its tasks
_DIED = "its process was killed or crashed; if memory ran out, use fewer workers or smaller chunks"
_GPU_FULL = (
    "the GPU ran out of memory; lower WIREMILL_GPU_PROCESSES, or use smaller patches or chunks"
)
_MARKING_SECONDS = 60
_tasks: Any  # in a worker: the shared array of the task that each worker is at
_seat: int  # and its own place in that


class TaskError(WiremillError):
    """A task failed. `lasting` says that trying again cannot help."""

    def __init__(self, failure: Failure, lasting: bool) -> None:
        super().__init__(failure, lasting)
        self.failure, self.lasting = failure, lasting

    def __str__(self) -> str:
        return str(self.failure)


@dataclass(frozen=True)
class Job:
    """Runs one task of a wave, and leaves its done mark or the record of its failure.

    A `gpu` wave has the `runtime` of its nets.
    """

    wave: Wave
    marks: Marks
    lease: Lease
    devices: DeviceLog
    runtime: Runtime | None

    @classmethod
    def of(cls, stage: Stage, wave: Wave, lease: Lease) -> Job:
        devices = DeviceLog.at(stage.output, stage.name, stage.fingerprint)
        runtime = wave.runtime if stage.slots[wave.name] == "gpu" else None
        return cls(wave, Marks.of(stage, wave), lease, devices, runtime)

    @property
    def marks_later(self) -> bool:
        """A bucket charges for each file, so there a pool marks many tasks at once."""
        return self.marks.store.path is None

    def __call__(self, index: int, mark: bool = True) -> None:
        self.lease.require()
        try:
            self.wave.run(index)
            if mark:
                self.marks.mark(index)
        except Exception as error:
            raise TaskError(self.fail(index, error), isinstance(error, WiremillError)) from None

    @contextmanager
    def marking(self) -> Iterator[list[int]]:
        """Gives a list for finished tasks, and marks those every minute and at the block's end."""
        finished = list[int]()

        def mark() -> None:
            if indices := finished[:]:
                self.lease.require()
                self.marks.mark(*indices)
                del finished[: len(indices)]

        try:
            with repeating(mark, _MARKING_SECONDS):
                yield finished
        except BaseException:
            with suppress(WiremillError, OSError):  # they would hide the cause
                mark()
            raise
        mark()

    def fail(self, index: int, error: Exception) -> Failure:
        place = f" at {self.wave.grid.box(index)}" if self.wave.grid else ""
        if gpus.held.gpu is not None and gpus.ran_out_of_memory(error):
            cause, error = error, WiremillError(_GPU_FULL)
            error.__cause__ = cause
        return self.marks.fail(index, error, place)


def cores() -> int:
    """The number of cores that this process may use."""
    if limit := count_from_environment("WIREMILL_CORES"):
        return limit
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> float:
    """The bytes that tasks may use. A SLURM job is killed when it passes its share of the node."""
    names = "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE"
    per_node, per_core, job_cores = (int(os.environ.get(name) or 0) for name in names)
    megabytes = per_node or per_core * job_cores
    free = psutil.virtual_memory().available
    return min(free, megabytes * 2**20 - JOB_OVERHEAD) if megabytes else free


class Pool:
    """Worker processes that start on first use, serve wave after wave, and end with their parent.

    Where there are GPUs, `gpu` waves have workers of their own, a few on each. `log` is told where
    each span of such a wave runs.
    """

    def __init__(self, workers: int | None = None, *, log: Callable[[str], None] = print) -> None:
        self.workers, self._log = workers or cores(), log
        self._place = cache(gpus.place)
        self._groups: dict[tuple[Gpu, ...], _WorkerGroup] = {}  # by the GPU of each worker
        self._recorded: set[tuple[DeviceLog, str]] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            for group in self._groups.values():
                group.kill()
        self.finish()

    def finish(self) -> None:
        """Wait for the tasks that are under way, and end the workers."""
        for group in self._groups.values():
            group.finish()

    def run(self, job: Job, span: range, on_done: Callable[[], None] = lambda: None) -> None:
        """Run the unfinished tasks of `span`. After a failure, no more are started."""
        placement = self._place(job.runtime) if job.runtime else gpus.Placement()
        seats, device = placement.seats(self.workers), ""
        if seats not in self._groups:
            self._groups[seats] = _WorkerGroup(len(seats) or self.workers, seats)
        group = self._groups[seats]
        if job.runtime:
            device = gpus.Placement(tuple(sorted(set(seats)))).describe()
            self._record(job, device, placement.warning)
            self._log(f"{job.marks.label} runs on {device}; processes: {group.size}")
            if placement.warning:
                self._log(f"Warning: {placement.warning}.")

        def after_task(warnings: set[str]) -> None:
            for warning in warnings:
                self._record(job, device, warning)
            on_done()

        group.run(job, span, after_task)

    def _record(self, job: Job, device: str, warning: str) -> None:
        """Write this machine's device and a warning, which may be empty, once for each stage."""
        if (job.devices, warning) not in self._recorded:
            job.lease.require()
            job.devices.write(job.lease.owner, device, warning)
            self._recorded.add((job.devices, warning))


class _WorkerGroup:
    """`size` worker processes. If there are `seats`, each worker takes the GPU of one."""

    def __init__(self, size: int, seats: tuple[Gpu, ...]) -> None:
        self.size, context = size, multiprocessing.get_context("spawn")
        # Each worker notes its task here, so that one which dies with it can be named.
        self._pids: Any = context.Array("q", size)
        self._tasks: Any = context.RawArray("q", [-1] * size)
        shared = self._pids, self._tasks, seats
        self._executor = ProcessPoolExecutor(size, context, _start_worker, shared)

    def kill(self) -> None:
        for process in self._executor._processes.values():
            process.kill()

    def finish(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    def run(self, job: Job, span: range, on_done: Callable[[set[str]], None]) -> None:
        """Run the unfinished tasks of `span`, and give `on_done` the warnings of each."""
        try:
            with job.marking() as finished:
                self._run(job, span, on_done, finished)
        except BrokenProcessPool:
            index = self._lost_task(job, span)
            raise TaskError(job.fail(index, WiremillError(_DIED)), lasting=False) from None

    def _run(
        self, job: Job, span: range, on_done: Callable[[set[str]], None], finished: list[int]
    ) -> None:
        """Tasks that do not mark themselves are added to `finished`."""
        # If memory suffices for all workers, each also has its next task waiting.
        fitting = int(free_memory() // max(job.wave.memory, 1))
        most_submitted = 2 * self.size if fitting >= self.size else max(fitting, 1)
        submitted: dict[Future[set[str]], int] = {}

        def collect() -> None:
            for future in wait(submitted, return_when=FIRST_COMPLETED).done:
                warnings = future.result()
                index = submitted.pop(future)
                if job.marks_later:
                    finished.append(index)
                on_done(warnings)

        try:
            for index in job.marks.pending(span):
                submitted[self._executor.submit(_work, job, index)] = index
                if len(submitted) >= most_submitted:
                    collect()
            while submitted:
                collect()
        except (WiremillError, OSError):
            if job.marks_later:  # the tasks that are under way still end, and are worth a mark
                begun = [future for future in submitted if not future.cancel()]
                finished.extend(submitted[future] for future in begun if not future.exception())
            raise

    def _lost_task(self, job: Job, span: range) -> int:
        """The task whose process died. One that died between tasks costs the next of `span`.

        The executor ends the other workers with SIGTERM, and until then they can finish tasks.
        """
        processes = dict(self._executor._processes)
        self._executor.shutdown()
        died = {pid for pid, process in processes.items() if process.exitcode != -signal.SIGTERM}
        for pid, task in zip(self._pids.get_obj(), self._tasks, strict=True):
            if pid in died and task in span and not job.marks.is_done(task):
                return task
        return next(job.marks.pending(span), span.start)


def reuse_freed_memory() -> None:
    """Have glibc keep freed buffers. It would return a net's after each patch, and fault again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 256 << 20)
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


def _work(job: Job, index: int) -> set[str]:
    """Run a task in a worker, and return its warnings."""
    _tasks[_seat] = index
    gpus.held.warnings = set()
    job(index, mark=not job.marks_later)
    return gpus.held.warnings


def _start_worker(pids: Any, tasks: Any, seats: tuple[Gpu, ...]) -> None:
    global _tasks, _seat
    with pids.get_lock():
        _tasks, _seat = tasks, pids[:].index(0)
        pids[_seat] = os.getpid()
    if seats:
        gpus.take(seats[_seat])
    reuse_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
