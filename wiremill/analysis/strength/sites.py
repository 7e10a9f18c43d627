"""Where else each synapse of an axon could have been, after Shapson-Coe et al. 2021.

A site is a row. It names its `axon`, the `synapse` whose place it could take, and its `number`; 0
is the real site. It has three z, y, x voxels: its `root` in the axon, and an `inner` and an `outer`
one on either side of it. A site that is `en_passant` must lie on the axon's own membrane.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from wiremill.analysis.strength.shaft import along, stalk_nodes
from wiremill.segmentation.annotations import CLASSES
from wiremill.volumes.box import Resolution
from wiremill.volumes.rows import Rows, take
from wiremill.volumes.tables import points

Lookup = Callable[[np.ndarray], np.ndarray]  # from (n, 3) voxels to the (n,) values there
_REACH = 40.0  # nm to either side of a site, as in the choice of a cleft's partners
_AXON, _TARGETS = CLASSES.index("axon"), [CLASSES.index("soma"), CLASSES.index("dendrite")]


def no_sites() -> Rows:
    voxels = {key: np.zeros((0, 3), np.int32) for key in ("root", "inner", "outer", "place")}
    kinds = {"axon": "u8", "synapse": "i4", "number": "i2", "en_passant": "?"}
    return voxels | {key: np.zeros(0, kind) for key, kind in kinds.items()}


def propose_sites(
    synapses: Rows,
    skeleton: tuple[np.ndarray, np.ndarray],
    resolution: Resolution,
    *,
    tries: int,
    stalk_length: float,
    seed: int,
) -> Rows:
    """For each synapse of an axon, its real site and `tries` others as far from the shaft.

    `synapses` are rows of a run's table, and `skeleton` has (n, 3) nodes, z, y, x in nm, and (m, 2)
    edges. A site starts at a random root on the shaft. It goes square to the shaft for a synapse
    en passant, and in any direction for one on a stalk.
    """
    (nodes, edges), axon = skeleton, synapses["pre_id"][0]
    rng = np.random.default_rng([seed, int(axon)])
    real, count = (points(synapses) + 0.5) * resolution, len(synapses["pre_id"])
    stalks = stalk_nodes(nodes, edges, stalk_length)
    en_passant = ~stalks[KDTree(nodes).query(real)[1]]
    shaft = KDTree(along(nodes, edges[~stalks[edges].any(1)]))
    distances = shaft.query(real)[0][:, None, None]

    roots = shaft.data[rng.integers(shaft.n, size=(count, tries))]
    ways = _unit(rng.normal(size=roots.shape))
    # The way from the shaft's nearest point is square to it, however its skeleton zigzags.
    aside = (roots + distances * ways)[en_passant]
    roots[en_passant] = shaft.data[shaft.query(aside)[1]]
    ways[en_passant] = _unit(aside - roots[en_passant])

    def voxels(side: str, reach: np.ndarray | float) -> np.ndarray:
        others = (roots + reach * ways) // resolution
        return np.hstack([points(synapses, side)[:, None], others]).reshape(-1, 3).astype(np.int32)

    synapse, number = np.indices((count, 1 + tries)).reshape(2, -1)
    return {
        "root": voxels("pre_", 0),
        "inner": voxels("pre_", np.maximum(distances - _REACH, 0)),
        "outer": voxels("post_", distances + _REACH),
        "place": voxels("", distances),
        "axon": np.full(len(synapse), axon, np.uint64),
        "synapse": synapse.astype(np.int32),
        "number": number.astype(np.int16),
        "en_passant": en_passant[synapse],
    }


def possible_sites(sites: Rows, segments_at: Lookup, classes_at: Lookup) -> Rows:
    """The `sites` that lead from an axon to the surface of a dendrite or a soma, their `partner`.

    Real sites must pass the same test of classes, so that its errors favour neither side.
    """
    ids = segments_at(np.vstack([sites["inner"], sites["outer"]])).astype(np.uint64)
    inner, outer = ids.reshape(2, -1)
    touching = np.where(sites["en_passant"], inner == sites["axon"], inner != outer)
    onto_another = (outer != 0) & (outer != sites["axon"])
    sites = take(sites | {"partner": outer}, touching & onto_another)
    source, target = classes_at(np.vstack([sites["root"], sites["outer"]])).reshape(2, -1)
    kept = {key: sites[key] for key in ("axon", "synapse", "number", "place", "partner")}
    return take(kept, (source == _AXON) & np.isin(target, _TARGETS))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-9))
