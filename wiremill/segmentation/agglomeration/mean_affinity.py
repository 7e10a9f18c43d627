"""Mean-affinity agglomeration: merge along the best contact, again and again, in one octree node.

Contacts are never changed in value: two that are combined die, and a new one is appended. Each has
two ends, `2 * contact` and `2 * contact + 1`, that sit in the linked lists of its objects.
"""

import numpy as np

from wiremill.segmentation.agglomeration.constraints import MergeLimits, Totals, objection
from wiremill.segmentation.agglomeration.contact_queue import offer, pop
from wiremill.segmentation.jit import kernel, pair_key

DECISION = np.dtype([("contact", "i8"), ("a", "u8"), ("b", "u8"), ("reason", "u1")])


@kernel
def merge_best_first(
    ids: np.ndarray,
    frozen: np.ndarray,
    totals: Totals,
    contacts: np.ndarray,
    used: int,
    threshold: int,
    limits: MergeLimits,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Mean-affinity agglomeration (Lee et al. 2017), as far as one node can know (Lu et al. 2021).

    These have a row for each object, and are updated in place:

    - `ids`: its name. A merged object takes the lower one.
    - `frozen`: whether it may have contacts that this node cannot see. Its best contact then waits,
      and freezes the other side too.
    - `totals`: what the constraints, `limits`, ask of it.

    `contacts` are `CONTACT` records between those rows. The first `used` are filled, and there is
    room for as many again. Merging ends at a mean of `threshold`, which is given as an affinity
    times 2²⁴.

    Returns the row that each object was merged into, which contacts are alive, and a `DECISION` for
    each merge or refusal, in order.
    """
    into, alive = np.arange(len(ids)), np.arange(len(contacts)) < used
    voxels, supervoxels, somata, classes = totals
    first_end, degree = np.full(len(ids), -1), np.zeros(len(ids), np.int64)
    next_end, heap = np.empty(2 * len(contacts), np.int64), np.empty(len(contacts), np.uint32)
    decisions, decided, waiting = np.empty(used, DECISION), 0, 0
    contact_of = {-1: -1}  # by `pair_key`; the dummy gives numba the types
    for contact in range(used):
        _attach(contacts, contact, first_end, degree, next_end)
        contact_of[pair_key(contacts[contact].a, contacts[contact].b)] = contact
        waiting = offer(heap, waiting, contacts, contact, threshold)

    while waiting:
        waiting -= 1
        best = pop(heap, waiting, contacts)
        if not alive[best]:
            continue
        a, b = contacts[best].a, contacts[best].b
        if frozen[a] or frozen[b]:
            frozen[a] = frozen[b] = True
            continue
        mean = np.int64(contacts[best].sum // max(contacts[best].count, np.uint64(1)))
        reason = objection(a, b, mean, totals, limits)
        decision, decided, alive[best] = decisions[decided], decided + 1, False
        decision.contact, decision.reason = best, reason
        decision.a, decision.b = min(ids[a], ids[b]), max(ids[a], ids[b])
        if reason:
            continue

        # The object with fewer contacts goes, and each of those moves to the other.
        keep, gone = (a, b) if degree[a] >= degree[b] else (b, a)
        into[gone], ids[keep] = keep, decision.a
        for total in (voxels, supervoxels, somata):
            total[keep] += total[gone]
        classes[keep] += classes[gone]
        end = first_end[gone]
        while end >= 0:
            moved, side, end = end // 2, end & 1, next_end[end]
            if not alive[moved]:
                continue
            other = contacts[moved].a if side else contacts[moved].b
            twin = contact_of.setdefault(pair_key(keep, other), moved)
            if twin != moved and alive[twin]:  # a neighbour of both
                _combine(contacts, twin, moved, used)
                alive[twin], alive[moved], alive[used] = False, False, True
                _attach(contacts, used, first_end, degree, next_end)
                waiting = offer(heap, waiting, contacts, used, threshold)
                moved, used = used, used + 1
            else:
                contacts[moved].a, contacts[moved].b = (other, keep) if side else (keep, other)
                next_end[2 * moved + side], first_end[keep] = first_end[keep], 2 * moved + side
                degree[keep] += 1
            contact_of[pair_key(keep, other)] = moved

    for decision in decisions[:decided][::-1]:  # later merges first, so each path is one step
        if not decision.reason:
            for merged in (contacts[decision.contact].a, contacts[decision.contact].b):
                into[merged] = into[into[merged]]
    return into, alive, decisions[:decided]


@kernel
def _attach(
    contacts: np.ndarray, new: int, first_end: np.ndarray, degree: np.ndarray, next_end: np.ndarray
) -> None:
    for side, owner in enumerate((contacts[new].a, contacts[new].b)):
        next_end[2 * new + side], first_end[owner] = first_end[owner], 2 * new + side
        degree[owner] += 1


@kernel
def _combine(contacts: np.ndarray, kept: int, added: int, new: int) -> None:
    contacts[new] = contacts[kept]
    contacts[new].sum += contacts[added].sum
    contacts[new].count += contacts[added].count
    contacts[new].number = min(contacts[kept].number, contacts[added].number)
    contacts[new].vote = max(contacts[kept].vote, contacts[added].vote)
