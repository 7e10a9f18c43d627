"""Draw the examples of later steps while a GPU learns from this one's."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import TypeVar

import torch

from wiremill.engine.workers import gpus
from wiremill.engine.workers.pool import cores
from wiremill.errors import WiremillError
from wiremill.volumes.read_ahead import map_ahead

Drawn = TypeVar("Drawn")
_MOST_THREADS = 8  # they share Python's lock


def drawing_threads(device: torch.device) -> int:
    """How many threads draw examples. On a CPU it is 0, as learning takes every core."""
    share = cores() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return 0 if device.type == "cpu" else min(max(share - 1, 1), _MOST_THREADS)


@contextmanager
def prefetched(
    draw: Callable[[int], Drawn], steps: Iterable[int], device: torch.device
) -> Iterator[Iterator[Drawn]]:
    """What `draw` gives for each step, in order. It must depend on the step alone.

    A smaller batch would train another net, so running out of memory in the block is an error.
    """
    with closing(map_ahead(draw, steps, drawing_threads(device))) as drawn:
        try:
            yield drawn
        except RuntimeError as error:
            if not gpus.ran_out_of_memory(error):
                raise
            raise WiremillError(
                "the GPU ran out of memory; end other work on it, or in a training spec "
                "lower batch_size or patch"
            ) from error
