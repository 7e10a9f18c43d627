"""The wiring diagram."""

import io

import networkx
import numpy as np

from wiremill.volumes.rows import Rows, fold
from wiremill.volumes.tables import TABLE_VERSION


def to_graphml(synapses: Rows) -> bytes:
    """An edge for each connected pair: `weight` counts its synapses, `size` their voxels."""
    ends = {key: synapses[key] for key in ("pre_id", "post_id", "size")}
    ends["weight"] = np.ones(len(ends["size"]), np.int64)
    edges = fold(ends, ("pre_id", "post_id"), {"size": np.add, "weight": np.add})
    graph = networkx.DiGraph(wiremill_format_version=TABLE_VERSION)
    for pre, post, size, weight in zip(
        *(column.tolist() for column in edges.values()), strict=True
    ):
        graph.add_edge(pre, post, weight=weight, size=size)
    file = io.BytesIO()
    networkx.write_graphml_xml(graph, file)
    return file.getvalue()
