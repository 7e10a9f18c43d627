"""The watershed's size step: join small basins to their neighbours, as far as a node can know."""

import numpy as np

from wiremill.segmentation.jit import find, kernel


@kernel
def join_small(
    parent: np.ndarray,
    size: np.ndarray,
    frozen: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    min_size: int,
) -> np.ndarray:
    """Join the sides of each edge `a`-`b` if one is under `min_size`. Returns the edges that wait.

    This is the size-dependent single linkage of Zlateski and Seung 2015. `parent` (a union-find
    forest), `size` (voxels) and `frozen` are (piece,), and are updated in place. `a`, `b` and the
    returned mask are (edge,), strongest first.

    A frozen piece may have grown through edges that this node cannot see. A shadow of the joins
    takes every edge as if it had not, which gives a lower bound on each size: a cluster that is big
    in the shadow is big for certain. So only an edge with a side that is both frozen and small in
    the shadow has to wait, and those edges form a forest.
    """
    shadow, bound = parent.copy(), size.copy()
    waits = np.zeros(len(a), np.bool_)
    for edge in range(len(a)):
        p, q = find(shadow, a[edge]), find(shadow, b[edge])
        p_small, q_small = bound[p] < min_size, bound[q] < min_size
        if p == q or not (p_small or q_small):
            continue
        shadow[max(p, q)], bound[min(p, q)] = min(p, q), bound[p] + bound[q]

        u, v = find(parent, a[edge]), find(parent, b[edge])
        if (p_small and frozen[u]) or (q_small and frozen[v]):
            waits[edge] = True
            frozen[u] |= p_small
            frozen[v] |= q_small
            continue
        # A piece that is big only in the shadow keeps its size, which earlier waiting edges need.
        grown = size[u] * (p_small <= q_small) + size[v] * (q_small <= p_small)
        root = min(u, v)
        parent[max(u, v)], size[root], frozen[root] = root, grown, frozen[u] | frozen[v]
    return waits
