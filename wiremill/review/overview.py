"""What a finished run holds, gathered in bounded memory for the report and the viewer."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from wiremill.engine.folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.segmentation.segment_list_stage import SEGMENTS
from wiremill.synapses.table import CONNECTIONS, SYNAPSES
from wiremill.volumes.box import Box, flip
from wiremill.volumes.layer import Layer
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.tables import read_parts

# The layers that a run can make or be given, from the bottom of a view to its top.
LAYERS = (
    "image",
    "stitched",
    "rough",
    "defects",
    "aligned",
    "affinities",
    "semantic",
    "probability",
    "cleft_probability",
    "misalignment",
    "input_mask",
    "output_mask",
    "truth",
    "supervoxels",
    "clefts",
    "components",
    "segmentation",
)
_MAIN = ("segmentation", "affinities", "components", "aligned")
LISTED = 100_000  # the most segments that the viewer lists
SIZE_BINS = np.append(0, 2.0 ** np.arange(1, 60))  # voxels


@dataclass(frozen=True)
class Overview:
    folder: RunFolder

    @cached_property
    def spec(self) -> dict[str, Any]:
        return dict(self.folder.require()["spec"])

    @cached_property
    def layers(self) -> dict[str, Layer]:
        """The run's finished layers, and where it made none of a name, its input."""
        inputs, layers = dict(self.spec.get("inputs", {})), {}
        if edit := self.spec.get("edit"):
            layers = Overview(RunFolder.at(edit["run"])).layers.copy()
        wanted = flip(inputs["resolution"]) if inputs.get("resolution") else None
        for name in LAYERS:
            if self.folder.has(name):
                layers[name] = Layer.open((self.folder.store / name).url)
            elif name in inputs:
                scale = None if name.endswith(("semantic", "defects", "_mask")) else wanted
                fill = inputs["fill_missing"]
                with suppress(WiremillError):  # it has moved since; the rest is still worth a look
                    layers[name] = Layer.open(inputs[name], resolution=scale, fill_missing=fill)
        made = (
            name for stage in self.folder.require()["stages"].values() for name in stage["outputs"]
        )
        channels = [name for name in made if re.fullmatch(r"(stitched|aligned)_[^/]+", name)]
        layers |= {name: Layer.open((self.folder.store / name).url) for name in channels}
        return {name: layers[name] for name in (*LAYERS, *channels) if name in layers}

    @property
    def image(self) -> str | None:
        """The name of the image that the other layers lie on."""
        return next(
            (name for name in ("aligned", "stitched", "image") if name in self.layers), None
        )

    @cached_property
    def main(self) -> Layer:
        """The layer whose voxels are the run's."""
        record = self.folder.require()
        made = (name for stage in record["plan"] for name in record["stages"][stage]["outputs"])
        current = {*made, *self.spec.get("inputs", ())}
        names = [n for n in (*_MAIN, "stitched", "image") if n in current]
        if not self.layers:
            raise WiremillError(f"{self.folder.store} has no finished layer yet")
        return next(self.layers[name] for name in (*names, *self.layers) if name in self.layers)

    @cached_property
    def box(self) -> Box:
        given = self.spec.get("bbox")
        return Box.from_xyz(given) if given else self.main.bounds

    @property
    def voxel_um3(self) -> float:
        return math.prod(self.main.resolution) / 1e9

    @cached_property
    def census(self) -> tuple[Rows, np.ndarray] | None:
        """The largest segments, largest first; and how many segments fall in each size bin."""
        if not self.folder.has(SEGMENTS):
            return None
        kept, counts = list[Rows](), np.zeros(len(SIZE_BINS) - 1, int)
        for part in read_parts(self.folder.store / SEGMENTS):
            counts += np.histogram(part["size"], SIZE_BINS)[0]
            kept.append(part)
            if sum(len(rows["id"]) for rows in kept) > 2 * LISTED:
                kept = [_largest(concatenate(kept))]
        return _largest(concatenate(kept)), counts

    @property
    def has_synapses(self) -> bool:
        return self.folder.has(SYNAPSES)

    def synapse_counts(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many synapses each of `cells` makes, and how many it receives."""
        order, counts = np.argsort(cells), np.zeros((2, len(cells)), np.int64)
        for rows in read_parts(self.folder.store / CONNECTIONS):
            for total, end in zip(counts, ("pre_id", "post_id"), strict=True):
                own = take(rows, np.isin(rows[end], cells))
                np.add.at(
                    total, order[np.searchsorted(cells, own[end], sorter=order)], own["weight"]
                )
        return counts[0], counts[1]


def _largest(rows: Rows) -> Rows:
    return take(rows, np.lexsort([rows["id"], -rows["size"]])[:LISTED])
