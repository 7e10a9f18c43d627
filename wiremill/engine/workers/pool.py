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
_ROW: list[tuple[Any, int]] = []  # in a worker: the pool's table of tasks at work, and its own row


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
        """A list for finished tasks, which are marked every minute and at the block's end."""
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
    if limit := count_from_environment("WIREMILL_CORES"):
        return limit
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def free_memory() -> float:
    """In bytes. A SLURM job is killed when it passes its own share, whatever the node has free."""
    per_core, job_cores = (os.environ.get(f"SLURM_{n}") for n in ("MEM_PER_CPU", "CPUS_ON_NODE"))
    megabytes = int(
        os.environ.get("SLURM_MEM_PER_NODE") or int(per_core or 0) * int(job_cores or 0)
    )
    free = psutil.virtual_memory().available
    return min(free, megabytes * 2**20 - JOB_OVERHEAD) if megabytes else free


class Pool:
    """Workers start on first use, serve wave after wave, and never outlive their parent.

    Where there are GPUs, `gpu` waves have workers of their own, a few on each. `log` is told where
    each span of such a wave runs.
    """

    def __init__(self, workers: int | None = None, *, log: Callable[[str], None] = print) -> None:
        self.workers, self._log = workers or cores(), log
        self._place = cache(gpus.place)
        self._crews: dict[tuple[Gpu, ...], _WorkerGroup] = {}
        self._recorded: set[tuple[DeviceLog, str]] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            for crew in self._crews.values():
                crew.kill()
        self.finish()

    def finish(self) -> None:
        """Wait for the tasks that are under way, and end the workers."""
        for crew in self._crews.values():
            crew.finish()

    def run(self, job: Job, span: range, on_done: Callable[[], None] = lambda: None) -> None:
        """Run the unfinished tasks of `span`. After a failure, no more are started."""
        placement = self._place(job.runtime) if job.runtime else gpus.Placement()
        seats = placement.seats(self.workers)
        if seats not in self._crews:
            self._crews[seats] = _WorkerGroup(len(seats) or self.workers, seats)
        crew = self._crews[seats]
        device = gpus.Placement(tuple(sorted(set(seats)))).describe() if job.runtime else ""

        def record(warning: str) -> None:
            if (job.devices, warning) not in self._recorded:
                job.lease.require()
                job.devices.write(job.lease.owner, device, warning)
                self._recorded.add((job.devices, warning))

        def after_task(warnings: set[str]) -> None:
            for warning in warnings:
                record(warning)
            on_done()

        if job.runtime:
            record(placement.warning)
            self._log(f"{job.marks.label} runs on {device}; processes: {crew.size}")
            if placement.warning:
                self._log(f"Warning: {placement.warning}.")
        crew.run(job, span, after_task)


class _WorkerGroup:
    """`size` processes. If there are `seats`, each takes the GPU of one."""

    def __init__(self, size: int, seats: tuple[Gpu, ...]) -> None:
        self.size, context = size, multiprocessing.get_context("spawn")
        self._at_work = context.Array("q", 2 * size)  # each worker's process id and task
        self._executor = ProcessPoolExecutor(size, context, _start_worker, (self._at_work, seats))

    def kill(self) -> None:
        for process in self._executor._processes.values():
            process.kill()

    def finish(self) -> None:
        self._executor.shutdown(cancel_futures=True)

    def run(self, job: Job, span: range, on_done: Callable[[set[str]], None]) -> None:
        fitting = int(free_memory() // max(job.wave.memory, 1))
        width = 2 * self.size if fitting >= self.size else max(fitting, 1)
        running: dict[Future[set[str]], int] = {}

        def collect() -> None:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                warnings = future.result()
                index = running.pop(future)
                if job.marks_later:
                    finished.append(index)
                on_done(warnings)

        def collect_the_rest() -> None:
            """After a failure, the tasks that are under way still end, and are worth a mark."""
            begun = [future for future in running if not future.cancel()]
            finished.extend(running[future] for future in begun if not future.exception())

        try:
            with job.marking() as finished:
                try:
                    for index in job.marks.pending(span):
                        running[self._executor.submit(_work, job, index)] = index
                        if len(running) >= width:
                            collect()
                    while running:
                        collect()
                except (WiremillError, OSError):
                    if job.marks_later:
                        collect_the_rest()
                    raise
        except BrokenProcessPool:
            index = self._lost_task(job, span)
            raise TaskError(job.fail(index, WiremillError(_DIED)), lasting=False) from None

    def _lost_task(self, job: Job, span: range) -> int:
        """The task whose process died. One that died between tasks costs the next of `span`.

        The executor ends the other workers with SIGTERM, and until then they can finish tasks.
        """
        processes = dict(self._executor._processes)
        self._executor.shutdown()
        died = {pid for pid, own in processes.items() if own.exitcode != -signal.SIGTERM}
        table: Any = self._at_work.get_obj()
        tasks = (task for pid, task in zip(table[::2], table[1::2], strict=True) if pid in died)
        unfinished = (n for n in tasks if n in span and not job.marks.all_done(range(n, n + 1)))
        return next(unfinished, next(job.marks.pending(span), span.start))


def reuse_freed_memory() -> None:
    """By default glibc returns a net's buffers after every patch, and faults them in again."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(trim_threshold, 256 << 20)
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 << 20)


def _work(job: Job, index: int) -> set[str]:
    """Returns the task's warnings."""
    table, row = _ROW[0]
    table[row + 1] = index
    gpus.held.warnings = set()
    job(index, mark=not job.marks_later)
    return gpus.held.warnings


def _start_worker(at_work: Any, seats: tuple[Gpu, ...]) -> None:
    with at_work.get_lock():
        table = at_work.get_obj()
        row = 2 * table[::2].index(0)
        table[row : row + 2] = os.getpid(), -1
    _ROW.append((table, row))
    if seats:
        gpus.take(seats[row // 2])
    reuse_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent := multiprocessing.parent_process():
        _exit_after(parent.join)


def _exit_after(event: Callable[[], object]) -> None:
    """End this process as soon as `event` returns."""

    def watch() -> None:
        event()
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
