"""A few cells that are drawn with a ruler, and a run on them whose synapses are given."""

import numpy as np

from tests.helpers import make_layer, plan_with_partners
from wiremill.engine.stage import Table
from wiremill.synapses.table import COLUMNS
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import write_parquet

RESOLUTION, OFFSET, SHAPE = (50.0, 40.0, 40.0), (1, -70, 30), (21, 90, 400)
NEURON, AXON, UNKNOWN, MERGED, GLIA = (2**62 + n for n in range(1, 6))
SPINES = (250, 290, 330)  # their x; each is 1 µm long
SOMATA = [(10, 40, 150), (3, 84, 20), (3, 84, 90)]
# id, pre, its point, post, its point, inhibitory
SYNAPSES = [
    (1, AXON, (10, 69, 250), NEURON, (10, 65, 250), 0.1),
    (2, AXON, (10, 69, 290), NEURON, (10, 65, 290), 0.2),
    (3, AXON, (10, 69, 330), NEURON, (10, 65, 330), 0.9),
    (4, AXON, (10, 69, 360), NEURON, (10, 44, 360), np.nan),
    (5, NEURON, (10, 39, 30), UNKNOWN, (10, 11, 30), np.nan),
]


def draw():
    """The segments and their classes. The net has taken one spine and a bit of shaft for axon."""
    cells, classes = np.zeros(SHAPE, np.uint64), np.zeros(SHAPE, np.uint8)

    def paint(where, cell, kind):
        cells[where], classes[where] = cell, kind

    paint(np.s_[9:12, 39:42, :150], NEURON, 2)
    paint(np.s_[7:14, 36:45, 150:], NEURON, 3)
    for x in SPINES:
        paint(np.s_[9:12, 45:66, x - 1 : x + 2], NEURON, 2 if x == 290 else 3)
    paint(np.s_[7:14, 36:45, 200:215], NEURON, 2)
    z, y, x = np.indices(SHAPE)
    paint(np.hypot(np.hypot((z - 10) * 1.25, y - 40), x - 150) < 12, NEURON, 1)
    paint(np.s_[9:12, 68:71, :], AXON, 2)
    paint(np.s_[9:12, 9:12, :200], UNKNOWN, 0)
    paint(np.s_[2:5, 83:86, :120], MERGED, 3)
    paint(np.s_[16:19, 83:86, 200:], GLIA, 4)
    return cells, classes


class Drawn:
    def __init__(self, folder):
        self.folder, (self.cells, classes) = folder, draw()
        arrays = {"segmentation": self.cells, "semantic": classes}
        arrays["image"] = arrays["clefts"] = classes * np.uint8(0)
        self.inputs = {
            name: make_layer(folder / name, own, OFFSET, RESOLUTION, (32, 128, 128))
            for name, own in arrays.items()
        }
        lines = (",".join(map(str, np.add(own, OFFSET)[::-1])) for own in SOMATA)
        (folder / "somata.csv").write_text("\n".join(["x,y,z", *lines]))
        self.inputs["somata"] = str(folder / "somata.csv")
        ids, pre, here, post, there, signs = zip(*SYNAPSES, strict=True)
        given = {"id": ids, "pre_id": pre, "post_id": post, "inhibitory": signs}
        for prefix, places in (("", here), ("pre_", here), ("post_", there)):
            given |= zip((prefix + axis for axis in "zyx"), np.add(places, OFFSET).T, strict=True)
        table = {name: np.array(given.get(name, [1] * 5), kind) for name, kind in COLUMNS.items()}
        write_parquet(store := Store(to_url(folder / "assignments")), "0.parquet", table)
        self.assignments = Table(store, 1, "a")

    def plan(self, output="run", without=(), redo=(), synapses=None, **cells):
        keys = {"synapses": synapses or {"merge_distance": 0}, "skeletons": {}, "cells": cells}
        keys, inputs = (
            {k: v for k, v in d.items() if k not in without} for d in (keys, self.inputs)
        )
        return plan_with_partners(
            self.folder / output, self.assignments, redo, inputs=inputs, **keys
        )
