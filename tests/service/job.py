import os
import re
from pathlib import Path

import numpy as np

from tests.helpers import contents, make_layer, run, smooth_affinities, write_spec
from wiremill.service.client import RunId


def started_run(printed):
    return RunId.of(re.search(r"Run (\S+):", printed)[1])


class Job:
    """A small segmentation spec, whose task 5 can be made to hang or to fail."""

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
        self._chunk = next(folder.glob("affinities/*/48-64_16-32_12-16"))
        self._bytes = self._chunk.read_bytes()

    def spec(self, **keys):
        return write_spec(self.folder / "spec.json", **{"output": self.output} | self.keys | keys)

    def hang(self):
        """Opening a pipe that has no writer never returns."""
        self._chunk.unlink()
        os.mkfifo(self._chunk)

    def fail(self):
        self._chunk.write_bytes(b"cut short")

    def mend(self):
        self._chunk.unlink()
        self._chunk.write_bytes(self._bytes)

    def is_done(self, task):
        return any(Path(self.output).glob(f".wiremill/watershed/*/waves/leaves/done/0/{task}"))
