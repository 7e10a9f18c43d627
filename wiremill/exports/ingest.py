"""What CAVE needs beside the graph: the ingest's settings, and synapses with the graph's ids."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import yaml

from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.exports.chunked_graph import LAYER_BITS, PLACE_BITS
from wiremill.exports.synapses import CAVE_CSV, cave_csv, write_joined
from wiremill.volumes.box import Triple, flip
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.tables import read_parquet

CONFIG = "ingest.yaml"


@dataclass(frozen=True, kw_only=True)
class Ingest(Stage):
    """Write the settings and synapses for loading into CAVE.

    `pieces` is the layer of supervoxels that `ChunkedGraph` wrote, with chunks of `chunk` voxels.
    """

    name = "ingest"
    outputs = (CONFIG, CAVE_CSV)
    slots: ClassVar = {"look_up": "cpu", "publish": "cpu"}

    pieces: Feed
    chunk: Triple
    synapses: Table | None

    def owned(self) -> tuple[str, ...]:
        return self.outputs if self.synapses else self.outputs[:1]

    def waves(self) -> list[Wave]:
        publish = Wave("publish", 1, self.publish, 3e8, 1)
        if not self.synapses:
            return [publish]
        return [Wave("look_up", self.synapses.parts, self.look_up, 6e8, 10), publish]

    def look_up(self, index: int) -> None:
        assert self.synapses
        rows = read_parquet(self.synapses.store, f"{index}.parquet")
        text = cave_csv(rows, partial(read_voxels, self.pieces.layer))
        self.scratch.put(f"look_up/{index}", text)

    def publish(self, index: int) -> None:
        if self.synapses:
            parts = (self.scratch.require(f"look_up/{n}") for n in range(self.synapses.parts))
            write_joined(self.output, CAVE_CSV, parts)
        places = {"EDGES": "edges", "COMPONENTS": "components", "WATERSHED": "supervoxels"}
        bits = {"SPATIAL_BITS": PLACE_BITS, "LAYER_ID_BITS": LAYER_BITS}
        config = {
            "data_source": {key: (self.output / name).url for key, name in places.items()},
            "graph_config": {"CHUNK_SIZE": list(flip(self.chunk)), "FANOUT": 2, **bits},
            "backend_client": {"TYPE": "bigtable", "CONFIG": {"ADMIN": True, "READ_ONLY": False}},
        }
        hint = "# Add Bigtable's PROJECT and INSTANCE to CONFIG. After a move, change the URLs.\n"
        self.output.put(CONFIG, (hint + yaml.safe_dump(config, sort_keys=False)).encode())
