import os
import re
from pathlib import Path

import numpy as np

from tests.helpers import contents, make_layer, run, smooth_affinities, write_spec
from wiremill.service.client import RunId


def started_run(printed):
    return RunId.of(re.search(r"Run (\S+):", printed)[1])


class Job:
    """A small segmentation spec, whose task 5 or 6 can be made to hang or to fail."""

    def __init__(self, folder):
        self.folder, self.output = folder, folder / "run <&>"
        affinities = smooth_affinities(np.random.default_rng(0), (16, 64, 64))
        self.keys = {
            "report": False,
            "inputs": {
                "affinities": make_layer(folder / "affinities", affinities, chunk=(4, 16, 16))
            },
            "segment": {
                "chunk_size": [32, 32, 8],
                "min_size": 20,
                "dust_size": 5,
                "threshold": 0.6,
            },
        }
        run(folder / "expected", **self.keys)
        self.expected = contents(folder / "expected")
        own = {5: "48-64_16-32_12-16", 6: "16-32_48-64_12-16"}  # no earlier task reads these
        self._chunks = {task: next(folder.glob(f"affinities/*/{own[task]}")) for task in own}
        self._bytes = {task: chunk.read_bytes() for task, chunk in self._chunks.items()}

    def spec(self, **keys):
        return write_spec(self.folder / "spec.json", **{"output": self.output} | self.keys | keys)

    def hang(self, task=5):
        """Opening a pipe that has no writer never returns."""
        self._chunks[task].unlink()
        os.mkfifo(self._chunks[task])

    def fail(self):
        self._chunks[5].write_bytes(b"cut short")

    def mend(self, task=5):
        self._chunks[task].unlink()
        self._chunks[task].write_bytes(self._bytes[task])

    def differing(self):
        """The files of the output that an undisturbed run has otherwise.

        A provenance need only be there: it names the input as first seen, which was with a gap.
        """
        found = contents(self.output)
        exempt = {name for name in found.keys() & self.expected if name.endswith("/provenance")}
        return {name for name, _ in found.items() ^ self.expected.items()} - exempt

    def is_done(self, task):
        return any(Path(self.output).glob(f".wiremill/watershed/*/waves/leaves/done/0/{task}"))
