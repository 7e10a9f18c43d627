"""Ask NVIDIA's driver for its GPUs, and try a runtime on each.

A process that has tried a GPU holds some of its memory until it ends, so a pool runs this module as
a command: it takes the runtime, and prints the findings as its last line, in JSON.
"""

import ctypes
import json
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from wiremill.engine.stage import Runtime
from wiremill.errors import WiremillError, summarise

DRIVER = "libcuda.so.1"
_COMPUTE_MODE, _EXCLUSIVE_PROCESS = 20, 3  # from cuda.h
_CUDA = "CUDAExecutionProvider"


class Gpu(NamedTuple):
    """A GPU, numbered within CUDA_VISIBLE_DEVICES. An `exclusive` one admits a single process."""

    number: int
    name: str
    memory: int  # bytes
    exclusive: bool = False


class Findings(NamedTuple):
    """The `usable` GPUs, the `problem` of the others, and how many the driver `lists` in all."""

    usable: list[Gpu]
    problem: str
    lists: int = 0


def probe(runtime: Runtime, only: int | None = None) -> Findings:
    """Try all GPUs, or `only` the one of that number."""
    try:
        listed = _listed()
    except WiremillError as error:
        return Findings([], str(error))
    usable, problem = [], ""
    for gpu in (gpu for gpu in listed if only in (None, gpu.number)):
        try:
            (_try_torch if runtime == "torch" else _try_onnxruntime)(gpu.number)
            usable.append(gpu)
        except Exception as error:  # each runtime has its own types
            problem = problem or summarise(error)[:300]
    return Findings(usable, problem, len(listed))


def onnx_session(model: bytes | str, gpu: int | None) -> Any:
    """An onnxruntime session on one thread. Given a `gpu`, it never falls back on the CPU."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    if gpu is None:
        return onnxruntime.InferenceSession(model, options, ["CPUExecutionProvider"])
    if _CUDA not in onnxruntime.get_available_providers():
        raise WiremillError("the package onnxruntime is for CPUs; replace it with onnxruntime-gpu")
    onnxruntime.preload_dlls()  # CUDA's libraries, as pip installed them for torch
    # By default it takes the kernel that wins a race, and rounds float32 to ten bits.
    cuda = {"device_id": gpu, "cudnn_conv_algo_search": "HEURISTIC", "use_tf32": 0}
    session = onnxruntime.InferenceSession(model, options, [(_CUDA, cuda)], enable_fallback=0)
    if _CUDA not in session.get_providers():
        raise WiremillError("onnxruntime-gpu cannot load the CUDA and cuDNN that it was built for")
    return session


def _listed() -> list[Gpu]:
    try:
        driver = ctypes.CDLL(DRIVER)
    except OSError:
        raise WiremillError(
            "NVIDIA's driver is not installed, or this container was started without --gpus"
        ) from None

    def call(function: Callable[..., int], *arguments: object) -> None:
        if status := function(*arguments):
            text = ctypes.c_char_p()
            driver.cuGetErrorString(status, ctypes.byref(text))
            raise WiremillError(f"NVIDIA's driver says: {(text.value or b'%d' % status).decode()}")

    count, device, mode = ctypes.c_int(), ctypes.c_int(), ctypes.c_int()
    name, memory, found = ctypes.create_string_buffer(256), ctypes.c_size_t(), []
    call(driver.cuInit, 0)
    call(driver.cuDeviceGetCount, ctypes.byref(count))
    for number in range(count.value):
        call(driver.cuDeviceGet, ctypes.byref(device), number)
        call(driver.cuDeviceGetName, name, len(name), device)
        call(driver.cuDeviceTotalMem_v2, ctypes.byref(memory), device)
        call(driver.cuDeviceGetAttribute, ctypes.byref(mode), _COMPUTE_MODE, device)
        exclusive = mode.value == _EXCLUSIVE_PROCESS
        found.append(Gpu(number, name.value.decode(), memory.value, exclusive))
    return found


def _try_torch(number: int) -> None:
    """Run a convolution, since torch also counts GPUs for which it has no kernels."""
    import torch

    if not torch.version.cuda:
        raise WiremillError(f"torch {torch.__version__} is not a build for CUDA")
    ones = torch.ones((1, 1, 3, 3, 3), device=f"cuda:{number}")
    torch.conv3d(ones, ones).item()


def _try_onnxruntime(number: int) -> None:
    import numpy as np
    from onnxruntime.datasets import get_example

    session = onnx_session(get_example("sigmoid.onnx"), number)
    (first,) = session.get_inputs()
    session.run(None, {first.name: np.zeros(first.shape, np.float32)})


if __name__ == "__main__":
    print(f"\n{json.dumps(probe('torch' if sys.argv[1] == 'torch' else 'onnxruntime'))}")
