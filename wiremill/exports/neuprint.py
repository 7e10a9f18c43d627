"""The CSV files from which `neo4j-admin import` builds a neuPrint database.

Names and headers are those of Janelia's flyem-snapshot. A Segment contains a SynapseSet for each
of its connections, which contains that side's Synapse nodes.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.exports.synapses import csv_values
from wiremill.synapses.cell_table import read_cells
from wiremill.synapses.consolidation import connections
from wiremill.synapses.table import SIDES
from wiremill.volumes.box import Resolution, flip
from wiremill.volumes.rows import Rows, concatenate, condense, fold, take
from wiremill.volumes.store import Store
from wiremill.volumes.tables import read_parts

ARGUMENTS = "import-args.txt"
_POINT = "point{srid:9157}"  # Neo4j's Cartesian 3D
_COUNTS = ("pre", "post", "downstream")
_NEURON = {"pre": 2, "post": 10}  # a segment with so many of either counts as a neuron
# Each file's relationship, or nothing for nodes; and its header.
_FILES = {
    "Meta": (
        "",
        "dataset:string voxelSize:float[] voxelUnits:string totalPreCount:long totalPostCount:long "
        "postHighAccuracyThreshold:float preHPThreshold:float postHPThreshold:float "
        "roiInfo:string :LABEL",
    ),
    "Neurons/0": (
        "",
        ":ID(Body-ID) bodyId:long pre:int post:int downstream:int upstream:int synweight:int "
        f"size:long somaLocation:{_POINT} status:string layer:string roiInfo:string :LABEL",
    ),
    "Synapses/0": ("", f":ID(Syn-ID) type:string confidence:float location:{_POINT} :LABEL"),
    "SynapseSet": ("", ":ID(SynSet-ID) :LABEL"),
    "Neuron_Connections": (
        "ConnectsTo",
        ":START_ID(Body-ID) :END_ID(Body-ID) weight:int weightHP:int weightHR:int roiInfo:string",
    ),
    "Synapse_Connections": ("SynapsesTo", ":START_ID(Syn-ID) :END_ID(Syn-ID)"),
    "Neuron_to_SynapseSet": ("Contains", ":START_ID(Body-ID) :END_ID(SynSet-ID)"),
    "SynapseSet_to_SynapseSet": ("ConnectsTo", ":START_ID(SynSet-ID) :END_ID(SynSet-ID)"),
    "SynapseSet_to_Synapses": ("Contains", ":START_ID(SynSet-ID) :END_ID(Syn-ID)"),
}


def write_neuprint(
    synapses: Store, cells: Store | None, name: str, resolution: Resolution, dest: Store
) -> str:
    """Write the files and the import's arguments, from the tables of `synapses` and `cells`.

    Returns the data set's name, which is `name` as far as a Neo4j label can hold it.
    """
    dataset = re.sub(r"[^A-Za-z0-9]+", "_", name).strip("_") or "wiremill"
    with ExitStack() as stack:
        files = {}
        for table, (_, header) in _FILES.items():
            draft = stack.enter_context(dest.writing(f"Neuprint_{table}.csv"))
            file = stack.enter_context(draft.open("w", newline="", encoding="utf-8"))
            files[table] = csv.writer(file, lineterminator="\n")
            files[table].writerow(header.split())
        graph = _Graph(files, dataset)
        counts = condense(map(graph.add_synapses, read_parts(synapses)), _summed)
        graph.add_segments(_segments(counts, cells))
        voxel = ";".join(map(str, flip(resolution)))
        totals = [int(counts[side].sum()) for side in SIDES]
        meta = dataset, voxel, "nanometers", *totals, 0, 0, 0, "{}", graph.labels("Meta")
        files["Meta"].writerow(meta)
    flags = (
        f"--{f'relationships={kind}' if kind else 'nodes'}=Neuprint_{table}.csv\n"
        for table, (kind, _) in _FILES.items()
    )
    dest.put(ARGUMENTS, "".join(flags).encode())
    return dataset


class _Graph:
    """Writes nodes and relationships as rows of the CSV `files`."""

    def __init__(self, files: dict[str, Any], dataset: str) -> None:
        self.files, self.dataset = files, dataset

    def labels(self, *kinds: str) -> str:
        return ";".join(f"{kind};{self.dataset}_{kind}" for kind in kinds)

    def add_synapses(self, rows: Rows) -> Rows:
        """Write all synapses of some presynaptic cells, and return the counts that they add.

        The rows of a polyadic site share one presynaptic node.
        """
        _check_id(max(int(rows[f"{side}_id"].max(initial=0)) for side in SIDES))
        keys = np.column_stack([rows["pre_id"], rows.get("site", rows["id"])])
        _, firsts, sites = np.unique(keys, True, True, axis=0)
        pre = [f"{synapse}_pre" for synapse in rows["id"][firsts][sites].tolist()]
        post = [f"{synapse}_post" for synapse in rows["id"].tolist()]
        self._add_points("pre", take(rows, firsts))
        self._add_points("post", rows)
        self.files["Synapse_Connections"].writerows(zip(pre, post, strict=True))
        pairs = list(map("{}_{}".format, rows["pre_id"].tolist(), rows["post_id"].tolist()))
        for side, nodes in zip(SIDES, (pre, post), strict=True):
            members = zip((f"{pair}_{side}" for pair in pairs), nodes, strict=True)
            self.files["SynapseSet_to_Synapses"].writerows(dict.fromkeys(members))
        self._add_connections(connections(rows))
        ids = rows["pre_id"][firsts], rows["post_id"], rows["pre_id"]
        return concatenate(
            {"id": cells} | {name: np.full(len(cells), int(name == counted)) for name in _COUNTS}
            for counted, cells in zip(_COUNTS, ids, strict=True)
        )

    def add_segments(self, segments: Iterable[dict[str, Any]]) -> None:
        for row in segments:
            _check_id(row["id"])
            soma = None
            if row.get("soma_x") is not None:
                soma = _point(*(row[f"soma_{axis}"] for axis in "xyz"))
            is_neuron = soma or row.get("status") or any(row[k] >= n for k, n in _NEURON.items())
            counts = *(row[key] for key in _COUNTS), row["post"], row["post"] + row["downstream"]
            facts = row.get("size"), soma, row.get("status"), row.get("layer"), "{}"
            labels = self.labels("Segment", "Neuron") if is_neuron else self.labels("Segment")
            self.files["Neurons/0"].writerow([row["id"], row["id"], *counts, *facts, labels])

    def _add_points(self, side: str, rows: Rows) -> None:
        places = map(_point, *(rows[f"{side}_{axis}"].tolist() for axis in "xyz"))
        ratings = csv_values(rows.get("confidence", np.full(len(rows["id"]), np.nan)))
        labels = self.labels("Synapse")
        self.files["Synapses/0"].writerows(
            (f"{synapse}_{side}", side, rating, place, labels)
            for synapse, rating, place in zip(rows["id"].tolist(), ratings, places, strict=True)
        )

    def _add_connections(self, rows: Rows) -> None:
        files, labels = self.files, self.labels("SynapseSet")
        columns = (rows[key].tolist() for key in ("pre_id", "post_id", "weight"))
        for pre, post, weight in zip(*columns, strict=True):
            sets = [f"{pre}_{post}_{side}" for side in SIDES]
            files["Neuron_Connections"].writerow([pre, post, weight, weight, weight, "{}"])
            files["SynapseSet"].writerows((name, labels) for name in sets)
            files["Neuron_to_SynapseSet"].writerows(zip((pre, post), sets, strict=True))
            files["SynapseSet_to_SynapseSet"].writerow(sets)


def _segments(counts: Rows, cells: Store | None) -> Iterator[dict[str, Any]]:
    """A row of facts and counts for each segment that has a synapse, a soma or a status."""
    ids, waiting = counts["id"], np.ones(len(counts["id"]), bool)
    for cell in (
        cell for part in (read_cells(cells) if cells else ()) for cell in part.to_pylist()
    ):
        row = int(np.searchsorted(ids, np.uint64(cell["id"])))
        if row < len(ids) and int(ids[row]) == cell["id"]:
            waiting[row] = False
            yield cell | {name: int(counts[name][row]) for name in _COUNTS}
        elif cell["somata"] or cell["status"]:
            yield cell | dict.fromkeys(_COUNTS, 0)
    for rest in np.flatnonzero(waiting):
        yield {name: int(column[rest]) for name, column in counts.items()}


def _summed(counts: Rows) -> Rows:
    return fold(counts, ("id",), dict.fromkeys(_COUNTS, np.add))


def _point(x: int, y: int, z: int) -> str:
    return f"{{x:{x}, y:{y}, z:{z}}}"


def _check_id(cell: int) -> None:
    if cell >= 1 << 63:
        raise WiremillError(f"neuPrint's ids end at 2**63 - 1, but the run has the segment {cell}")
