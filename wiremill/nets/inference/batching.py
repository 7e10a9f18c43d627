"""Gather the patches that several threads have ready into batches for a GPU.

A GPU chooses its kernels by a batch's shape, and may sum in another order for each place in it.
So that a patch's answer does not depend on its company, the size of a batch follows from the shape
of its patches, a patch's place from its voxels, and places that nobody takes hold zeros.
"""

import math
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np

from wiremill.engine.workers import gpus

_VOXELS, _MOST = 4_000_000, 8  # in a batch: 2.4 GB, at the 600 bytes a voxel that plans assume
_SHRUNK = (
    "a GPU ran out of memory and went on with smaller batches, which may round differently; "
    "a lower WIREMILL_GPU_PROCESSES avoids that"
)
_GPU_THREAD = ThreadPoolExecutor(1)  # torch keeps its choice of kernels for each thread


def batch_size(shape: Sequence[int]) -> int:
    """How many patches of (z, y, x) `shape` make a batch: a power of two."""
    return 1 << min(max(_VOXELS // math.prod(shape), 1), _MOST).bit_length() - 1


def threads_for(shape: Sequence[int]) -> int:
    """How many threads prepare patches of `shape`, so one batch fills while another runs."""
    return 0 if gpus.held.gpu is None else 2 * batch_size(shape)


@dataclass(frozen=True, eq=False)
class _Request:
    inputs: np.ndarray
    checksum: int
    answer: Future[np.ndarray] = field(default_factory=Future)


class Batcher:
    """Runs a `net` for batches of at `most` so many on single (channel, z, y, x) patches.

    It never waits for a batch to fill. While the GPU is busy, patches gather by themselves.
    """

    def __init__(self, net: Callable[[np.ndarray], np.ndarray], most: int = _MOST) -> None:
        self._net, self._most = net, most
        self._sizes: dict[tuple[int, ...], int] = {}  # by shape, where memory ran out
        self._waiting: list[_Request] = []

    def __call__(self, inputs: np.ndarray) -> np.ndarray:
        if gpus.held.gpu is None:
            return self._net(inputs[None])[0]
        request = _Request(inputs, zlib.crc32(np.ascontiguousarray(inputs).data))
        self._waiting.append(request)
        _GPU_THREAD.submit(self._serve, request)
        return request.answer.result()

    def _serve(self, first: _Request) -> None:
        shape = first.inputs.shape
        usual = min(batch_size(shape[1:]), self._most)
        while not first.answer.done():
            size, places = self._sizes.get(shape, usual), dict[int, _Request]()
            for request in [first, *self._waiting]:
                if request.inputs.shape == shape:
                    places.setdefault(request.checksum % size, request)
            try:
                answers = self._net(_stacked(places, size, first.inputs))
                if size < usual:
                    gpus.warn(_SHRUNK)
            except Exception as error:
                if size > 1 and gpus.ran_out_of_memory(error):
                    self._sizes[shape] = size // 2
                    continue
                self._waiting.remove(first)
                first.answer.set_exception(error)
                return
            for place, request in places.items():
                self._waiting.remove(request)
                request.answer.set_result(answers[place])


def in_parts(net: Callable[..., np.ndarray], *batch: np.ndarray) -> np.ndarray:
    """Run `net` on the arrays of a whole `batch`; by halves, if the GPU's memory runs out."""
    try:
        return net(*batch)
    except RuntimeError as error:
        if len(batch[0]) == 1 or not gpus.ran_out_of_memory(error):
            raise
    gpus.warn(_SHRUNK)
    halves = zip(*(np.array_split(array, 2) for array in batch), strict=True)
    return np.concatenate([in_parts(net, *half) for half in halves])


def _stacked(places: dict[int, _Request], size: int, like: np.ndarray) -> np.ndarray:
    batch = np.zeros((size, *like.shape), like.dtype)
    for place, request in places.items():
        batch[place] = request.inputs
    return batch
