"""Ask "one cell or two?" where the answer is expected to put the most synapses right."""

from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from wiremill.engine.fingerprints import digest_of
from wiremill.errors import DamagedFileError, WiremillError
from wiremill.proofreading import operations
from wiremill.proofreading.candidates import find_candidates, made_joins
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.edits import Change
from wiremill.proofreading.graph import pair_keys
from wiremill.proofreading.journal import Place
from wiremill.proofreading.workspace import Workspace
from wiremill.review.overview import CORRECTIONS
from wiremill.synapses.table import ASSIGNMENTS
from wiremill.volumes.box import flip, triple
from wiremill.volumes.rows import Rows, components, take
from wiremill.volumes.store import Store, to_url

_UNSEEN = 5  # synapses that a µm³ counts as, for those that are not found or lie beyond the volume
_UNLISTED = 0.1  # the odds that a piece which ends within the volume has no candidate that is right
_KEPT = 300_000  # candidates, about
_REVISION = 1  # of the cached candidates


class Question(NamedTuple):
    """Whether the two `places` are in one cell. The smaller side comes first.

    If they are `together` now, `changes` are the cut that would part them.
    """

    number: int
    places: list[Place]
    middle: Place  # where to look
    together: bool
    probability: float
    changes: list[Change]


class Questions:
    """The ranked questions about a workspace. Call its methods within `work.current()`."""

    def __init__(self, work: Workspace) -> None:
        self.work, members = work, work.members
        synapses = np.bincount(np.searchsorted(members.ids, work.wiring.supervoxels))
        # What each supervoxel counts for, in synapses.
        self._masses = members.volumes * _UNSEEN
        self._masses[: len(synapses)] += synapses
        self._joins = work.background.submit(made_joins, work.origin.first, members)
        self.found = work.background.submit(self._cached)

    def ranked(self, author: str = "") -> Rows:
        """The open candidates, best first, with their `number`, `probability` and `gain`."""
        rows, graph = self.found.result(), self.work.graph
        cells = graph.cells[: len(self._masses)]
        a, b = cells[rows["a"]], cells[rows["b"]]
        asked, parted = self._settled(author)
        is_open = np.where(rows["together"], a == b, (a != b) & ~np.isin(pair_keys(a, b), parted))
        is_open &= ~np.isin(pair_keys(rows["a"], rows["b"]), asked)
        divided = graph.nodes([division.a for division in graph.divisions])
        is_open &= ~(np.isin(rows["a"], divided) | np.isin(rows["b"], divided))
        rows = take(rows | {"number": np.arange(len(a))}, is_open)
        rows |= self._gains(rows, cells)
        return take(rows, np.argsort(-rows["gain"], kind="stable"))

    def next(self, author: str, busy: Collection[int] = ()) -> tuple[Question | None, int]:
        """The best question, if possible about other cells than `busy`; and how many are open."""
        rows, graph = self.ranked(author), self.work.graph
        if not len(rows["a"]):
            return None, 0
        taken = graph.cells[graph.nodes(list(busy))]
        best = np.isin(graph.cells[np.stack([rows["a"], rows["b"]])], taken).any(0).argmin()
        question = self._question(int(rows["number"][best]), float(rows["probability"][best]))
        return question, len(rows["a"])

    def places(self, number: int) -> list[Place]:
        rows, work = self.found.result(), self.work
        if not 0 <= number < len(rows["a"]):
            raise WiremillError("There is no such question.")
        voxels = first_voxels(rows["voxels"][number] + 1, work.layer.bounds)
        sides = zip(voxels, work.supervoxels.at(voxels).tolist(), strict=True)
        return [Place(point=triple(flip(voxel)), supervoxel=found) for voxel, found in sides]

    def _question(self, number: int, probability: float) -> Question:
        work, places = self.work, self.places(number)
        together = len(set(work.cells_at(places).tolist())) == 1
        changes = self._cut(number, places) if together else []
        with work.graph.trying(changes):
            places.sort(key=lambda place: len(work.graph.members(place.supervoxel)))
            middle = operations.meeting(work, places)[0][0]
        return Question(number, places, middle, together, probability, changes)

    def answer(self, author: str, number: int, value: str, seen: int) -> None:
        """Record `same`, `different` or `unsure`, with the merge or the cut that follows from it.

        `seen` is how many entries the journal had when the question was shown.
        """
        work, places, changes = self.work, self.places(number), list[Change]()
        work.check_unchanged(seen, places)
        together = len(set(work.cells_at(places).tolist())) == 1
        if together and value == "different":
            changes = self._cut(number, places)
        elif not together and value == "same":
            changes = operations.merge(work, places)
        work.record(author, "answer", places, changes, value)

    def _cut(self, number: int, places: list[Place]) -> list[Change]:
        learned = self.found.result()["learned"][number]
        graph, ends = self.work.graph, [place.supervoxel for place in places]
        sides = learned and self._without_join(graph.nodes(ends), graph.members(ends[0]))
        return list(graph.cut(*sides or ([end] for end in ends)))

    def _without_join(self, ends: np.ndarray, nodes: np.ndarray) -> list[list[int]]:
        """The supervoxels among `nodes` that the other learned joins tie to each of two `ends`.

        Left to itself, the minimum cut would often take off just one small piece.
        """
        drafts, joins = self.work.members.drafts, self._joins.result()
        if ends.max() >= len(drafts):
            return []
        nodes = nodes[nodes < len(drafts)]
        pieces, of_nodes = np.unique(drafts[nodes], return_inverse=True)
        joins = take(joins, np.isin(joins["a"], pieces, kind="table"))
        others = pair_keys(joins["a"], joins["b"]) != pair_keys(*drafts[ends])
        joins = take(joins, others & np.isin(joins["b"], pieces))
        tied = components(len(pieces), *(np.searchsorted(pieces, joins[end]) for end in "ab"))
        alone = np.arange(len(pieces))  # for when other joins go round this one
        for groups in (tied, alone):
            if len(set(sides := groups[np.searchsorted(pieces, drafts[ends])])) == 2:
                return [self.work.graph.ids[nodes[groups[of_nodes] == n]].tolist() for n in sides]
        return []

    def _settled(self, author: str) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of nodes that were asked about, and the pairs of cells that stay apart."""
        history, graph = self.work.history, self.work.graph
        entries = history.standing("answer", "cut")
        entries = [e for e in entries if e.value != "unsure" or e.author == author]
        places = [place for entry in entries for place in entry.places]
        supervoxels = np.array([place.supervoxel for place in places], np.uint64)
        known = np.searchsorted(self.work.members.ids, supervoxels)
        cells = graph.nodes(self.work.cells_at(places))
        return pair_keys(known[::2], known[1::2]), pair_keys(cells[::2], cells[1::2])

    def _gains(self, rows: Rows, cells: np.ndarray) -> Rows:
        """Each candidate's `probability` of being one cell, its `gain`, and its `smaller` cell.

        The gain is the variation of information that an edit would remove, counted over synapses
        and not voxels, times the probability that the edit is right.

        A piece that ends within the volume must be part of something. So its candidates share a
        probability near 1, and each that is refused makes the others likelier.
        """
        masses = np.bincount(cells, self._masses, len(self.work.graph.ids))
        open_ended = np.zeros(len(masses), bool)
        open_ended[cells[self.work.members.open_ended]] = True
        a, b, together = cells[rows["a"]], cells[rows["b"]], rows["together"]
        smaller = np.where(masses[a] < masses[b], a, b)
        odds = np.where(together, 0, rows["probability"] / (1.01 - rows["probability"]))
        shared = odds / (np.bincount(smaller, odds, len(masses))[smaller] + _UNLISTED)
        same = np.maximum(rows["probability"], shared * ~open_ended[smaller])

        whole = np.where(together, masses[a], masses[a] + masses[b])
        part = np.where(together, np.minimum(rows["mass"], whole / 2), masses[smaller])
        parts = np.stack([part, whole - part]).clip(1e-9)
        bits = (parts * np.log2(parts.sum(0) / parts)).sum(0)
        gain = np.where(together, 1 - same, same) * bits
        return {"probability": same, "gain": gain, "smaller": smaller}

    def _cached(self) -> Rows:
        """The table of candidates, which is found once and then read from the cache."""
        work, members = self.work, self.work.members
        sources = [work.origin.first.fingerprint(name) for name in (ASSIGNMENTS, CORRECTIONS)]
        cache, name = Store(to_url(work.cache)), f"candidates-{digest_of([_REVISION, sources])}"
        with suppress(DamagedFileError):  # or absent
            return cache.get_arrays(name)
        rows = find_candidates(work.origin, members)
        partners = np.searchsorted(members.ids, work.wiring.supervoxels)
        synapses = np.bincount(members.drafts[partners], minlength=len(members.ids))
        pieces = members.drafts[rows["a"]] * rows["learned"]
        rows["mass"] = rows.pop("volume") * _UNSEEN
        rows["mass"] += synapses[pieces]
        if len(rows["a"]) > _KEPT:
            rows = take(rows, self._best(rows))
        cache.put_arrays(name, rows)
        return rows

    def _best(self, rows: Rows) -> np.ndarray:
        """The mask of the candidates to keep, which are about `_KEPT`.

        Those of one piece share their probability, so they stay or go together.
        """
        found = self._gains(rows, self.work.members.segments)
        best = np.zeros(len(self._masses), np.float32)
        np.maximum.at(best, found["smaller"], found["gain"].astype(np.float32) * ~rows["together"])
        worth = np.where(rows["together"], found["gain"], best[found["smaller"]])
        return worth >= np.partition(worth, -_KEPT)[-_KEPT]
