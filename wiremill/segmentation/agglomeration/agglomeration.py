"""Mean-affinity agglomeration over an octree, as functions from tables to tables.

Objects and contacts are as in `region_graph`. A pinned object is frozen, and so is one whose best
contact has a frozen side. Only those, and the contacts among them, pass on.
"""

from dataclasses import dataclass

import numpy as np

from wiremill.segmentation import weights
from wiremill.segmentation.agglomeration.constraints import MergeLimits, Totals
from wiremill.segmentation.agglomeration.contact_queue import CONTACT
from wiremill.segmentation.agglomeration.mean_affinity import merge_best_first
from wiremill.segmentation.agglomeration.region_graph import CONTACT_PARTS, OBJECT_PARTS, between
from wiremill.volumes.rows import Rows, concatenate, fold, lookup, take


@dataclass(frozen=True)
class Outcome:
    """What a task has decided, and the `objects` and `contacts` that it leaves open.

    `segments` are final, and `decisions` are the merges (`reason` 0) and the refusals.
    """

    objects: Rows
    contacts: Rows
    renames: Rows
    segments: Rows
    decisions: Rows

    def renamed(self, ids: np.ndarray) -> np.ndarray:
        return lookup(self.renames["id"], self.renames["to"], ids)


def agglomerate(
    objects: Rows, contacts: Rows, pinned: np.ndarray, threshold: float, limits: MergeLimits
) -> Outcome:
    """Decide what a task can, down to a mean affinity of `threshold` (Lu et al. 2021).

    `objects` are sorted by id, and a pair of them has one row in `contacts`. Those that are not
    `pinned` are whole, and have all their contacts there.
    """
    frozen = pinned.copy()
    contacts, idle = split_idle(contacts, objects["id"][~frozen])
    count = len(contacts["a"])
    records = np.zeros(2 * count, CONTACT)
    parts = [name for name in CONTACT_PARTS if name in contacts]
    for name in parts:
        records[name][:count] = contacts[name]
    for end in "ab":
        records[end][:count] = np.searchsorted(objects["id"], contacts[end])

    ids = objects["id"].copy()
    totals = Totals(*(objects[name].copy() for name in Totals._fields))
    into, alive, decided = merge_best_first(
        ids, frozen, totals, records, count, weights.weight(threshold), limits
    )

    merged = fold(objects | {"id": ids[into], "frozen": frozen[into]}, ("id",), OBJECT_PARTS)
    open_ended = merged.pop("frozen")
    left = records[alive & frozen[records["a"]] & frozen[records["b"]]] if count else records
    decisions = {name: decided[name].copy() for name in ("a", "b", "reason")}
    return Outcome(
        take(merged, open_ended),
        concatenate([between(ids[left["a"]], ids[left["b"]]) | _values(left, parts), idle]),
        take({"id": objects["id"], "to": ids[into]}, objects["id"] != ids[into]),
        take(merged, ~open_ended),
        decisions | _values(records[decided["contact"]], parts),
    )


def combine(objects: Rows, contacts: list[Rows]) -> tuple[Rows, Rows]:
    """One row for each object and each contact, from the parts that several nodes held."""
    return fold(objects, ("id",), OBJECT_PARTS | {"supervoxels": np.maximum}), add_up(contacts)


def add_up(contacts: list[Rows]) -> Rows:
    return fold(concatenate(contacts), ("a", "b"), CONTACT_PARTS)


def split_idle(contacts: Rows, free: np.ndarray) -> tuple[Rows, Rows]:
    """The contacts that have a side among the ids `free`, and so are complete; and the others."""
    complete = np.isin(contacts["a"], free) | np.isin(contacts["b"], free)
    return take(contacts, complete), take(contacts, ~complete)


def _values(records: np.ndarray, parts: list[str]) -> Rows:
    return {name: records[name].copy() for name in parts}
