"""The cells as webKnossos's agglomerate file has them."""

import numpy as np

from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.graph import Graph
from wiremill.segmentation.weights import ONE
from wiremill.volumes.box import Box
from wiremill.volumes.rows import Rows


def agglomerates(graph: Graph, volume: Box, shift: np.ndarray) -> tuple[np.ndarray, Rows]:
    """Our id of each agglomerate, and the arrays of an agglomerate file, version 4.

    Supervoxels and agglomerates are numbered in the order of our ids, and 0 is background. An edge
    has the places of its ends within their agglomerate, and its summed affinity. `shift` is added
    to the z, y, x of each supervoxel's first voxel in `volume`.
    """
    ranks = np.argsort(np.argsort(graph.ids))
    cells, owners = np.unique(graph.ids[graph.cells], return_inverse=True)
    grouped = np.lexsort([ranks, owners])[1:]
    offsets = np.searchsorted(owners[grouped], np.arange(len(cells) + 1))
    local = np.zeros(len(ranks), np.uint32)
    local[grouped] = np.arange(len(grouped)) - offsets[owners[grouped]]
    edges = graph.edges(np.arange(len(ranks)))
    ends, homes = np.sort(local[edges["ends"]], 1), owners[edges["ends"][:, 0]]
    order = np.lexsort(np.vstack([ends.T[::-1], homes]))
    edge_offsets = np.searchsorted(homes[order], np.arange(len(cells) + 1))
    positions = first_voxels(graph.ids[grouped], volume) + shift
    return cells, {
        "segment_to_agglomerate": owners[np.argsort(ranks)].astype(np.uint64),
        "agglomerate_to_segments_offsets": offsets.astype(np.uint64),
        "agglomerate_to_segments": ranks[grouped].astype(np.uint32),
        "agglomerate_to_positions": positions[:, ::-1].astype(np.int32),
        "agglomerate_to_edges_offsets": edge_offsets.astype(np.uint64),
        "agglomerate_to_edges": ends[order],
        "agglomerate_to_affinities": (edges["weight"][order] / ONE).astype(np.float32),
    }
