"""The null model of connection strength, as a stage."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from wiremill.analysis.results import read_result, write_result
from wiremill.analysis.strength.settings import StrengthSettings
from wiremill.engine.shuffle import DIRECT, Shuffle
from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.segmentation.annotations import read_classes
from wiremill.shapes.stored import StoredShapes
from wiremill.synapses.table import expected_synapses
from wiremill.volumes.box import flip
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import count_shards, shard_of
from wiremill.volumes.resample import read_voxels
from wiremill.volumes.rows import Rows, concatenate, groups, take
from wiremill.volumes.store import Store
from wiremill.volumes.tables import read_parquet, write_parquet

STRENGTH, PICTURE = "connection_strength", "connection_strength.png"
TRIES = 400  # sites for each synapse, of which a tenth are possible in simulated tissue
_SITES_AN_AXON = 2_000_000  # beyond which it gets fewer tries; that weakens the test, but no more
_SITES_A_TASK, _SITE_BYTES = 2e6, 300


@dataclass(frozen=True, kw_only=True)
class ConnectionStrength(Stage):
    """Test whether strong connections arise by chance.

    Other sites for each synapse are proposed by axon and looked up by chunk, and one task moves the
    synapses among them. Each axon has its own random numbers, so the order of tasks changes
    nothing. `max_synapses` and `_SITES_AN_AXON` bound what any task holds.
    """

    name = STRENGTH
    outputs = (STRENGTH,)
    slots: ClassVar = {"propose": "cpu", "probe": "cpu", "test": "highmem"}

    segmentation: Feed
    semantic: Feed
    synapses: Table
    skeletons: Table
    merge_distance: float
    settings: StrengthSettings

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.segmentation.box, flip(self.settings.chunk_size))

    @property
    def store(self) -> Store:
        return self.output / STRENGTH

    @property
    def sites(self) -> float:
        return TRIES * min(expected_synapses(self.segmentation), self.settings.max_synapses)

    @cached_property
    def proposed(self) -> Shuffle:
        senders = count_shards(self.sites, _SITES_A_TASK)
        receivers = min(count_shards(len(self.grid), 2), DIRECT)
        return Shuffle(self.scratch, "propose", senders, receivers, "chunk")

    def storage(self) -> float:
        return 20 * self.sites

    def waves(self) -> list[Wave]:
        senders, receivers, sites = self.proposed.senders, self.proposed.buckets, self.sites
        voxels = min(self.grid.bounds.size, sites / TRIES * self.grid.box(0).size)
        reading = 1e-7 * voxels / receivers
        testing = 2e-6 * sites / TRIES * self.settings.shuffles
        held = _SITE_BYTES * sites
        return [
            Wave("propose", senders, self.propose, 4e8 + held / senders, 1e-5 * sites / senders),
            *self.proposed.waves("probe", self.probe, 4e8 + held / receivers, reading),
            Wave("test", 1, self.test, 4e8 + held / 20, testing, reads=receivers + senders),
        ]

    def propose(self, index: int) -> None:
        """Propose sites for the axons of one hash.

        The table's parts go by the same hash. So where the parts outnumber the tasks, those that
        are read are a random sample.
        """
        from wiremill.analysis.strength.sites import no_sites, propose_sites

        settings, senders = self.settings, self.proposed.senders
        rows = read_parquet(self.synapses.store, f"{index % self.synapses.parts}.parquet")
        rows = take(rows, shard_of(rows["pre_id"], senders) == index)
        axons, whole = _largest_axons(rows, settings.max_synapses / senders)
        skeletons = StoredShapes(self.output / "segmentation/skeletons")

        def propose(axon: Rows) -> Rows:
            nodes, _, edges = skeletons.skeleton(int(axon["pre_id"][0]))
            return propose_sites(
                axon,
                (nodes, edges),
                self.segmentation.layer.resolution,
                tries=min(TRIES, _SITES_AN_AXON // len(axon["id"])),
                stalk_length=settings.stalk_length,
                seed=settings.seed,
            )

        sites = concatenate([no_sites(), *map(propose, axons)])
        sites = take(sites, self.grid.bounds.holds(sites["outer"]))
        self.proposed.send(index, sites | {"chunk": self.grid.index_of(sites["outer"])})
        self.scratch.put_json(f"propose/{index}.whole", whole and senders >= self.synapses.parts)

    def probe(self, index: int) -> None:
        from wiremill.analysis.strength.sites import possible_sites

        layer = self.segmentation.layer
        classes = partial(read_classes, self.semantic.layer, resolution=layer.resolution)
        read_at = partial(read_voxels, layer, within=self.segmentation.box)
        sites = possible_sites(
            self.proposed.receive(index), read_at, partial(read_at, read=classes)
        )
        self.scratch.put_arrays(f"probe/{index}", sites)

    def test(self, index: int) -> None:
        from wiremill.analysis.strength.null_model import shuffle_synapses, statement
        from wiremill.analysis.strength.picture import draw_strength

        scratch, proposed = self.scratch, self.proposed
        axons, result = shuffle_synapses(
            concatenate(scratch.get_arrays(f"probe/{n}") for n in range(proposed.buckets)),
            self.segmentation.layer.resolution,
            merge_distance=self.merge_distance,
            shuffles=self.settings.shuffles,
            seed=self.settings.seed,
        )
        lines = statement(result)
        if not all(scratch.get_json(f"propose/{n}.whole") for n in range(proposed.senders)):
            lines.append("connection_strength.max_synapses left some axons out of that test")
        write_parquet(self.store, "axons.parquet", axons)
        self.store.put(PICTURE, draw_strength(result))
        write_result(self.store, STRENGTH, result | {"statement": lines})

    def notes(self) -> list[str]:
        return list(read_result(self.store, STRENGTH)["statement"])


def _largest_axons(synapses: Rows, most: float) -> tuple[list[Rows], bool]:
    """The rows of each axon that has several synapses, until there are `most`; and if that is all.

    Shuffling changes no axon's number of synapses, so a choice by it does not bias the test.
    """
    synapses = take(synapses, np.lexsort([synapses["id"], synapses["pre_id"]]))
    members = groups(synapses["pre_id"])
    totals = np.fromiter(map(len, members), int)
    order = np.argsort(-totals, kind="stable")[: (totals > 1).sum()]
    fits = totals[order].cumsum() - totals[order] < most
    return [take(synapses, members[n]) for n in order[fits]], bool(fits.all())
