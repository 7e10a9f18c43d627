"""What no node of a large octree can merge, settled in rounds that cut the graph by objects.

A neurite's merges have one order along its whole length, so one task must hold all of it; but that
task needs no more of the neighbours than their ids. The freezing rule holds for any cut, so the
results are those of one root. A round has four steps:

1. Each node of the top level takes in the last round's answers, and merges what it can.
2. A plan puts the objects that wait for each other into groups; see `grouping`.
3. Each node deals its objects to their groups, and each contact to the groups of both its sides.
4. Each group merges with its neighbours frozen, and answers each node with what is left of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from wiremill.segmentation.agglomeration import grouping
from wiremill.segmentation.agglomeration.agglomeration import Outcome, agglomerate, combine
from wiremill.segmentation.agglomeration.constraints import MergeLimits
from wiremill.segmentation.agglomeration.region_graph import between, empty_objects, sides
from wiremill.segmentation.agglomeration.shared_steps import Step
from wiremill.segmentation.octree.reach import pinned, place_of, top_node
from wiremill.volumes.grid import Octree
from wiremill.volumes.rows import Rows, Tables, concatenate, lookup, split, take
from wiremill.volumes.store import Store

_OPEN, _FOREST, _FINAL = range(3)  # the sections of a node's piece
_RESULTS = ("renames", "segments", "decisions")
_SLOW = 0.98  # groups double in size after a round that leaves over this share of strong contacts


@dataclass(frozen=True)
class Rounds:
    """The rounds at one threshold. `given` reads the objects and contacts of a top-level node.

    A group has as many rows as the largest node, or `least_rows` if that is more.
    """

    folder: Store
    tree: Octree
    given: Callable[[int], tuple[Rows, Rows]]
    threshold: float
    limits: MergeLimits
    least_rows: int

    def outcome(self, node: int) -> Outcome:
        """The final ids of a node's objects, and its share of the segments and decisions."""
        pieces = [nodes.read(node, _FINAL) for nodes in self._run(node)]
        renames, segments, decisions = (concatenate(one[n] for one in pieces) for n in _RESULTS)
        renames = take(renames, np.argsort(renames["id"]))
        for _ in range(2 * len(pieces)):  # a round can rename an id in a group, then in a node
            renames["to"] = lookup(renames["id"], renames["to"], renames["to"])
        return Outcome({}, {}, renames, segments, decisions)

    @property
    def _nodes(self) -> range:
        return range(len(self.tree.level(self.tree.height)))

    def _run(self, task: int) -> Iterator[Step]:
        """Yields the first step of each round, until the nodes have nothing left."""
        answers, plan, number, count = None, None, 1, len(self._nodes)
        while True:
            folder = self.folder / str(number)
            nodes = Step(folder / "nodes", count, partial(self._merge_in_node, answers), answers)
            plan = Step(folder / "plan", 1, partial(self._plan, nodes, plan), nodes)
            plan.complete(task)
            yield nodes
            if not (groups := self._summary(plan)["groups"]):
                return
            dealt = Step(folder / "dealt", count, partial(self._deal, nodes, plan), plan)
            answers = Step(folder / "answers", groups, partial(self._merge_in_group, dealt), dealt)
            number += 1

    def _merge_in_node(self, answers: Step | None, node: int) -> list[Tables]:
        answer = answers.joined(node) if answers else {}
        objects, contacts = _take_in(answer) if answers else self.given(node)
        box = self.tree.node(self.tree.height, node)
        outcome = agglomerate(objects, contacts, pinned(objects, box), self.threshold, self.limits)
        objects, contacts = outcome.objects, outcome.contacts
        forest = grouping.find_trees(objects["id"], pinned(objects, box), contacts, self.threshold)
        left = {"objects": objects, "contacts": contacts, "members": forest.pop("members")}
        final = {name: getattr(outcome, name) for name in _RESULTS}
        if answers:
            final = {name: concatenate([answer[name], rows]) for name, rows in final.items()}
        return [left, forest, final]

    def _plan(self, nodes: Step, earlier: Step | None, _: int) -> list[Tables]:
        """The plan's sections: for each node the groups of its trees, and last a summary."""

        def forests() -> Iterator[Tables]:
            return (nodes.read(node, _FOREST) for node in self._nodes)

        totals = [(node["trees"]["rows"].sum(), node["strong"]["count"][0]) for node in forests()]
        rows, strong = np.transpose(totals)
        most_rows = max(int(rows.max()), self.least_rows)
        if earlier:
            before = self._summary(earlier)
            most_rows = before["most_rows"] * (2 if strong.sum() > _SLOW * before["strong"] else 1)
        groups = grouping.group(forests, most_rows)
        summary = {"groups": groups.count, "most_rows": most_rows, "strong": strong.sum()}
        return [
            *({"trees": {"group": groups.of(forest["trees"]["id"])}} for forest in forests()),
            {"summary": {name: np.array(value) for name, value in summary.items()}},
        ]

    def _summary(self, plan: Step) -> dict[str, int]:
        summary = plan.read(0, len(self._nodes))["summary"]
        return {name: int(value) for name, value in summary.items()}

    def _deal(self, nodes: Step, plan: Step, node: int) -> list[Tables]:
        """A contact between two groups goes to the lower one, and a copy of it to the higher."""
        left, count = nodes.read(node, _OPEN), self._summary(plan)["groups"]
        objects, contacts = left["objects"], left["contacts"]
        groups = plan.read(0, node)["trees"]["group"][left["members"]["tree"]]
        lower, higher = np.sort(groups[np.searchsorted(objects["id"], sides(contacts))], axis=0)
        return _sections(
            count,
            objects=(objects | {"node": np.full(len(groups), node, np.int32)}, groups),
            contacts=(contacts, lower),
            copies=(take(contacts, lower != higher), higher[lower != higher]),
        )

    def _merge_in_group(self, dealt: Step, group: int) -> list[Tables]:
        given = dealt.joined(group)
        parts = given.pop("objects")
        asking, in_lower = parts.pop("node"), np.setdiff1d(sides(given["copies"]), parts["id"])
        objects, contacts = combine(parts, [given.pop("contacts"), given.pop("copies")])
        objects, others = _with_neighbours(objects, contacts)
        outcome = agglomerate(objects, contacts, others, self.threshold, self.limits)
        del objects, contacts

        to = outcome.renamed(parts["id"])
        renamed, still_open = to != parts["id"], np.isin(to, outcome.objects["id"])
        whole = take(outcome.objects, np.searchsorted(outcome.objects["id"], to[still_open]))
        shared = {name: whole[name] for name in ("id", "supervoxels", "low", "high")}
        copied = np.isin(outcome.contacts["a"], in_lower) | np.isin(outcome.contacts["b"], in_lower)
        contacts, node_of = take(outcome.contacts, ~copied), partial(top_node, self.tree)
        return _sections(
            len(self._nodes),
            objects=(take(parts, still_open) | shared, asking[still_open]),
            contacts=(contacts, node_of(place_of(contacts["number"]))),
            renames=(take({"id": parts["id"], "to": to}, renamed), asking[renamed]),
            segments=(outcome.segments, node_of(outcome.segments["id"] - np.uint64(1))),
            decisions=(outcome.decisions, node_of(outcome.decisions["a"] - np.uint64(1))),
        )


def _take_in(answer: Tables) -> tuple[Rows, Rows]:
    """A node's objects and contacts, from the groups' answers.

    A contact still has the old id of its side in another group, which may have been finished.
    """
    objects, contacts = answer.pop("objects"), answer.pop("contacts")
    renames = take(answer["renames"], np.argsort(answer["renames"]["id"]))
    a, b = lookup(renames["id"], renames["to"], sides(contacts))
    still_open = np.isin(a, objects["id"]) & np.isin(b, objects["id"])
    return combine(objects, [take(contacts | between(a, b), still_open)])


def _with_neighbours(objects: Rows, contacts: Rows) -> tuple[Rows, np.ndarray]:
    """`objects` with an empty row for each other side of `contacts`, and a mask of those rows."""
    others = empty_objects(np.setdiff1d(sides(contacts), objects["id"]), objects)
    rows = concatenate([objects, others])
    order = np.argsort(rows["id"])
    return take(rows, order), order >= len(objects["id"])


def _sections(count: int, **tables: tuple[Rows, np.ndarray]) -> list[Tables]:
    """The tables for each of `count` receivers, from tables and the receivers of their rows."""
    shares = {name: split(rows, receivers, count) for name, (rows, receivers) in tables.items()}
    return [{name: shares[name][receiver] for name in shares} for receiver in range(count)]
