"""A two-wave stage without mathematics, whose tasks can be made to misbehave."""

import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Stage, Wave
from wiremill.volumes.store import Store, to_url


@dataclass(frozen=True, kw_only=True)
class Squares(Stage):
    name = "squares"
    outputs = ("total.json",)
    slots: ClassVar = {"square": "cpu", "add": "highmem"}

    count: int

    def waves(self):
        return [Wave("square", self.count, self.square, 1, 1), Wave("add", 1, self.add, 1, 1)]

    def square(self, index):
        fault = Path(f"{self.output}.fault-{index}")
        if fault.exists():
            kind = fault.read_text()
            if kind == "raise":
                raise ZeroDivisionError("[bold]no luck")
            if kind == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            while fault.exists():
                time.sleep(0.05)
        self.scratch.put_arrays(f"square/{index}", {"value": np.array(index**2)})

    def add(self, index):
        parts = (self.scratch.get_arrays(f"square/{part}")["value"] for part in range(self.count))
        self.output.put_json("total.json", int(sum(parts)))


def toy_plan(output, count=10):
    store = Store(to_url(output))
    return Plan(RunFolder(store), (Squares(output=store, count=count),), {"count": count})
