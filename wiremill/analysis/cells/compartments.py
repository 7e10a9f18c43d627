"""The compartment of each node of a skeleton, as its index in `CLASSES`."""

import numpy as np

from wiremill.analysis.cells.trees import rooted
from wiremill.segmentation.annotations import CLASSES
from wiremill.volumes.rows import components

SOMA, AXON, DENDRITE = map(CLASSES.index, ("soma", "axon", "dendrite"))
_LONE = 1.0  # nm that a node counts for itself, so that one without edges keeps its class


def consistent(
    classes: np.ndarray, nodes: np.ndarray, edges: np.ndarray, change: float
) -> np.ndarray:
    """The labelling that agrees with `classes` on the most cable, less `change` nm for each change.

    `classes` are (n,), `nodes` (n, 3) in nm, and the (m, 2) `edges` form trees. This is the branch
    consistency of Shapson-Coe et al. 2021, maximised over all cuts at once by dynamic programming.
    Unknown is a class like any other: a short gap is closed, and a long one stays unknown.
    """
    alike = np.equal(*classes[edges.T])
    if alike.all():
        return classes
    halves = np.repeat(np.linalg.norm(np.subtract(*nodes[edges.T]), axis=1) / 2, 2)
    cable = np.bincount(edges.ravel(), halves, len(nodes)) + _LONE
    # The best labelling need never change within a stretch of one class.
    stretches = components(len(nodes), *edges[alike].T)
    scores = np.zeros((stretches.max() + 1, len(CLASSES)))
    np.add.at(scores, (stretches, classes), cable)
    order, parents = rooted(stretches[edges[~alike]], np.arange(len(scores)))
    links = [(child, parents[child]) for child in order.tolist() if parents[child] >= 0]
    for child, parent in reversed(links):
        scores[parent] += np.maximum(scores[child], scores[child].max() - change)
    best = scores.argmax(1)
    for child, parent in links:
        if scores[child, best[parent]] >= scores[child, best[child]] - change:
            best[child] = best[parent]
    return best[stretches].astype(classes.dtype)
