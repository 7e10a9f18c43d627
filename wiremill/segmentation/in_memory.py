"""Segment one array, on the kernels that the stages use."""

import numpy as np

from wiremill.engine.settings import validate
from wiremill.errors import WiremillError
from wiremill.segmentation import weights
from wiremill.segmentation.agglomeration import agglomeration, region_graph
from wiremill.segmentation.agglomeration.constraints import MergeLimits
from wiremill.segmentation.jit import relabel
from wiremill.segmentation.octree.leaf import CHANNELS, Leaf, face
from wiremill.segmentation.settings import SegmentSettings
from wiremill.segmentation.watershed import watershed
from wiremill.volumes.box import triple

_DEFAULT = SegmentSettings()


def segment(
    affinities: np.ndarray,
    *,
    low: float = _DEFAULT.low,
    high: float = _DEFAULT.high,
    min_size: int = _DEFAULT.min_size,
    dust_size: int = _DEFAULT.dust_size,
    threshold: float = _DEFAULT.threshold,
) -> np.ndarray:
    """The uint64 (z, y, x) segmentation of uint8 or float32 affinities of shape (3, z, y, x).

    The channels are x, y, z, and each links a voxel to the one before it. The result is the one
    that a run with the same `segment` keys writes. Bad arguments raise ValueError.
    """
    affinities = np.asarray(affinities)
    if affinities.ndim != 4 or len(affinities) != 3:
        raise ValueError(f"affinities must have the shape (3, z, y, x), not {affinities.shape}")
    if affinities.dtype not in (np.uint8, np.float32):
        raise ValueError(f"affinities must be uint8 or float32, not {affinities.dtype}")
    if affinities[0].size >= 1 << 32:
        raise ValueError("an array of 2**32 voxels or more needs `wiremill run`")
    keys = {"low": low, "high": high, "threshold": threshold}
    try:
        settings = validate(
            SegmentSettings, keys | {"min_size": min_size, "dust_size": dust_size}, None
        )
        levels = weights.to_levels(affinities)
    except WiremillError as error:
        raise ValueError(str(error)) from None
    if not levels.size:
        return np.zeros(levels.shape[1:], np.uint64)

    leaf = Leaf.whole(triple(levels.shape[1:]))
    beyond = tuple(np.zeros_like(face(levels[0], channel, 0), order="C") for channel in CHANNELS)
    # Fresh memory is slow to come by, so the labels borrow the second half of the result's. They
    # are read in order, always ahead of where the result is written.
    result = np.empty(levels.shape[1:], np.uint64)
    labels = result.reshape(-1).view(np.uint32)[result.size :].reshape(result.shape)
    ids = watershed.of_chunk(levels, beyond, leaf, settings.rules, labels).ids

    objects, contacts = region_graph.of_chunk(labels, ids, levels, leaf)
    limits = MergeLimits.of(settings.size_constraint, settings.semantic_constraint)
    pinned = np.zeros(len(objects["id"]), bool)
    outcome = agglomeration.agglomerate(objects, contacts, pinned, settings.threshold, limits)
    return relabel(labels, outcome.renamed(ids), result)
