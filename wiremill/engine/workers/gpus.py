"""Which of a machine's NVIDIA GPUs each process takes.

A process uses none unless a pool gives it one, or it claims one to train. So planning holds no
GPU's memory, and a machine without a GPU imports no runtime to find that out.
"""

import ctypes
import json
import os
import platform
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import metadata
from pathlib import Path

from wiremill.engine.settings import count_from_environment
from wiremill.engine.stage import Runtime
from wiremill.engine.workers import gpu_probe
from wiremill.engine.workers.gpu_probe import Findings, Gpu
from wiremill.errors import WiremillError, note

SHARE = "WIREMILL_HOST_SHARE"  # a worker's number among those of its host, as in 0/4
_VISIBLE = "CUDA_VISIBLE_DEVICES"
_PROCESSES, _BYTES_EACH = 4, 3.5e9  # on one GPU: while one computes, the others read and write
_PCI, _NVIDIA, _DISPLAY = Path("/sys/bus/pci/devices"), "0x10de", "0x03"
_PROBE_SECONDS = 600  # torch can be slow to load from a cluster's shared disk
_NO_MEMORY = re.compile("out of memory|_ALLOC_FAILED|Failed to allocate memory")


@dataclass
class _Held:
    """This process's GPU, as its runtimes number it, and what the user should hear of its work."""

    gpu: int | None = None
    warnings: set[str] = field(default_factory=set)


held = _Held()


@dataclass(frozen=True)
class Placement:
    """The GPUs to use, and a `warning` if the machine has others that cannot be used."""

    gpus: tuple[Gpu, ...] = ()
    warning: str = ""

    def seats(self, workers: int) -> tuple[Gpu, ...]:
        """The GPU of each of at most `workers` processes. Every GPU gets one before any gets two.

        Workers that share a host each take their `SHARE` of its seats, and at least one.
        """
        if not self.gpus:
            return ()
        turns = sorted((turn, gpu) for gpu in self.gpus for turn in range(_processes_on(gpu)))
        seats = tuple(gpu for _, gpu in turns)
        share, shares = map(int, os.environ.get(SHARE, "0/1").split("/"))
        return seats[share % len(seats) :: shares][:workers]

    def describe(self) -> str:
        """The devices in words, such as `2 x NVIDIA L4`."""
        if counts := Counter(gpu.name for gpu in self.gpus):
            return ", ".join(f"{count} x {name}" for name, count in counts.items())
        return f"CPU or {other}" if (other := other_accelerator()) else "CPU"


def place(runtime: Runtime) -> Placement:
    """The GPUs for a pool's workers. Another process tries them, so that this one holds none."""
    return _placement(runtime, partial(_probe_apart, runtime))


@cache
def claim() -> Placement:
    """Take a GPU for torch in this process: the first, or under torchrun that of its rank."""
    rank = int(os.environ.get("LOCAL_RANK", 0))
    placement = _placement("torch", partial(gpu_probe.probe, "torch", rank))
    if placement.warning:
        note(placement.warning)
    if placement.gpus:
        held.gpu = rank
    return placement


def take(gpu: Gpu) -> None:
    """Hide all other GPUs from this process, which must not have started CUDA yet."""
    visible = os.environ.get(_VISIBLE)
    os.environ[_VISIBLE] = visible.split(",")[gpu.number].strip() if visible else str(gpu.number)
    held.gpu = 0


def warn(text: str) -> None:
    """Warn the user about the GPU. In a pool, the warning also goes into `run.json`."""
    held.warnings.add(text)
    note(text)


def ran_out_of_memory(error: BaseException) -> bool:
    """Whether a GPU was full, by the error's words: torch, cuDNN and onnxruntime share no type."""
    return bool(_NO_MEMORY.search(str(error)))


@cache
def other_accelerator() -> str | None:
    """The kind of accelerator, other than NVIDIA's, that this build of torch can take by itself."""
    if (sys.platform, platform.machine()) == ("darwin", "arm64"):
        return "mps"
    return next((kind for kind in ("rocm", "xpu") if f"+{kind}" in metadata.version("torch")), None)


def _processes_on(gpu: Gpu) -> int:
    usual = 1 if gpu.exclusive else min(max(int(gpu.memory // _BYTES_EACH), 1), _PROCESSES)
    return count_from_environment("WIREMILL_GPU_PROCESSES") or usual


def _placement(runtime: Runtime, probe: Callable[[], Findings]) -> Placement:
    """Call `probe` if the machine may have a GPU, and say what is wrong with any that it has."""
    required = _is_required()
    is_hidden = not re.match(r"\s*(\d|GPU-|MIG-)", os.environ.get(_VISIBLE, "0"))
    has_card = not is_hidden and _has_card()
    if is_hidden:
        found = Findings([], f"{_VISIBLE} names none")
    elif has_card or _has_driver():
        found = probe()
    else:
        found = Findings([], "this machine has none")
    if required and not found.usable:
        raise WiremillError(
            f"WIREMILL_REQUIRE_GPU is set, but {runtime} has no NVIDIA GPU to use: "
            f"{found.problem or 'there are too few'}"
        )
    if not (found.problem and (has_card or found.lists)):  # a driver alone is no fault
        return Placement(tuple(found.usable))
    instead = "the other GPUs" if found.usable else "the CPU"
    warning = f"{runtime} cannot use a machine's NVIDIA GPU, so nets run on {instead} there"
    return Placement(tuple(found.usable), f"{warning}: {found.problem}")


def _is_required() -> bool:
    if (text := os.environ.get("WIREMILL_REQUIRE_GPU", "").strip()) not in ("", "0", "1"):
        raise WiremillError(f"WIREMILL_REQUIRE_GPU must be 0 or 1, not {text!r}")
    return text == "1"


def _has_card() -> bool:
    """Whether the PCI bus shows an NVIDIA GPU, as it does without a driver and in a container."""
    try:
        return any(
            vendor.read_text().startswith(_NVIDIA)
            and vendor.with_name("class").read_text().startswith(_DISPLAY)
            for vendor in _PCI.glob("*/vendor")
        )
    except OSError:
        return False


def _has_driver() -> bool:
    """Whether NVIDIA's driver loads. Under WSL and in some sandboxes, the bus shows nothing."""
    try:
        return bool(ctypes.CDLL(gpu_probe.DRIVER))
    except OSError:
        return False


def _probe_apart(runtime: Runtime) -> Findings:
    command = [sys.executable, "-m", gpu_probe.__name__, runtime]
    try:
        done = subprocess.run(command, capture_output=True, timeout=_PROBE_SECONDS, check=True)
    except subprocess.SubprocessError as error:
        return Findings([], f"trying it crashed or hung ({error})", lists=1)
    usable, problem, lists = json.loads(done.stdout.splitlines()[-1])
    return Findings([Gpu(*facts) for facts in usable], problem, lists)
