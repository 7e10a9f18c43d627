"""Simulated neurites that can be wired many times, and tested in memory."""

from dataclasses import dataclass

import numpy as np

from tests.analysis import random_wiring
from wiremill.analysis.strength.null_model import shuffle_synapses
from wiremill.analysis.strength.sites import possible_sites, propose_sites
from wiremill.analysis.strength.strength_stage import TRIES
from wiremill.shapes.settings import SkeletonSettings
from wiremill.shapes.teasar import join, trace
from wiremill.simulation import neurites
from wiremill.synapses.consolidation import merge_nearby
from wiremill.volumes.rows import concatenate, take

RESOLUTION = (40.0, 32.0, 32.0)


@dataclass
class Block:
    cells: np.ndarray
    classes: np.ndarray
    faces: dict
    skeletons: dict

    @classmethod
    def grow(cls, side, seed):
        shape = tuple(int(side // nm) for nm in RESOLUTION)
        cells, is_dendrite = neurites.grow(shape, RESOLUTION, np.random.default_rng(seed))
        axons = cells * ~is_dendrite[cells]
        traced = trace(axons, (0, 0, 0), [], RESOLUTION, SkeletonSettings())
        trees = {label: join([piece], RESOLUTION) for label, piece in traced}
        skeletons = {n: ((t["voxels"] + 0.5) * RESOLUTION, t["edges"]) for n, t in trees.items()}
        classes = (2 + is_dendrite[cells]).astype(np.uint8)
        return cls(
            cells, classes, random_wiring.contacts(cells, is_dendrite, RESOLUTION), skeletons
        )

    def clefts(self, count, rng, pairs=0, strength=0, spacing=100):
        apart = np.divide(spacing, RESOLUTION)
        planted = [random_wiring.plant(self.faces, pairs, strength, apart, rng)] if pairs else []
        rows = concatenate([*planted, random_wiring.wire(self.faces, count, rng)])
        return rows | {"id": np.arange(len(rows["x"])) + 1, "size": np.ones(len(rows["x"]), int)}

    def test(self, clefts, *, seed, merge_distance=0, stalk_length=0, tries=TRIES, shuffles=99):
        rows = merge_nearby(clefts, merge_distance, RESOLUTION)
        options = {"tries": tries, "stalk_length": stalk_length, "seed": seed}
        axons = (take(rows, rows["pre_id"] == axon) for axon in np.unique(rows["pre_id"]))
        sites = concatenate(
            propose_sites(own, self.skeletons[own["pre_id"][0]], RESOLUTION, **options)
            for own in axons
            if len(own["id"]) > 1
        )
        sites = possible_sites(sites, *map(_lookup, (self.cells, self.classes)))
        options = {"merge_distance": merge_distance, "shuffles": shuffles, "seed": seed}
        return shuffle_synapses(sites, RESOLUTION, **options)


def _lookup(volume):
    def at(voxels):
        within = voxels.clip(0, np.subtract(volume.shape, 1))
        return volume[tuple(within.T)] * (within == voxels).all(1)

    return at
