"""Small runs with all constraints, a sweep, and random votes or verdicts; and their reference."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from tests.helpers import make_layer, plan_of, read, rows
from tests.segmentation import reference
from tests.segmentation.test_exactness import CONTACT, write_points
from wiremill.engine.stage import Table
from wiremill.segmentation.ffn.merge_decisions import Verdicts
from wiremill.segmentation.learned.join_table import JoinTable
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import write_parquet

THRESHOLDS = 0.5, 0.25


@dataclass
class Case:
    """`judge` is "votes" or "verdicts". Affinities have few values, so ties abound."""

    folder: Path
    seed: int
    judge: str
    shape: tuple[int, int, int]

    def __post_init__(self):
        draw = np.random.RandomState(self.seed)  # its stream never changes
        self.affinities = draw.choice(np.uint8([0, 64, 128, 128, 160, 200, 230]), (3, *self.shape))
        self.affinities[0, 0, 0] = self.affinities[1, -1, :, -1] = 255  # neurites from end to end
        sizes = draw.choice([2, 4, 7]), draw.choice([0, 4, 6])
        self.rules = {"low": 0.01, "high": 1, "min_size": int(sizes[0]), "dust_size": int(sizes[1])}
        self.known = {
            "size": {"below": 0.6, "both": 2, "one": 4},
            "semantic": {"below": 0.6, "voxels": 5, "share": 0.6},
            "classes": ndimage.maximum_filter(draw.randint(0, 50, self.shape, "u1"), 3) % 6,
        }
        self.supervoxels = ids = reference.supervoxels(self.affinities, **self.rules)
        inside = np.argwhere(ids)
        self.known["points"] = inside[draw.choice(len(inside), 4, replace=False)]
        ends = inside[draw.randint(len(inside), size=(12 if self.judge == "votes" else 80, 2))]
        channels = draw.randint(3, size=len(ends))
        if self.judge == "verdicts":
            ends[:, 1] = np.maximum(ends[:, 0] - np.eye(3, dtype=int)[2 - channels], 0)
        a, b = ids[tuple(ends.T)]
        kept = (a != b) & (b != 0)
        self.ends, self.channels, self.pairs = ends[kept], channels[kept], np.c_[a, b][kept]
        self.opinions = draw.choice([0.125, 0.75], kept.sum())

    def write(self):
        make_layer(self.folder / "affinities", self.affinities)
        make_layer(self.folder / "semantic", self.known["classes"])
        write_points(self.folder / "somata.csv", self.known["points"])
        if self.judge == "votes":
            table = dict(zip("ab", self.pairs.T, strict=True))
            for side in (0, 1):
                table |= {f"{x}{side + 1}": self.ends[:, side, n] for n, x in enumerate("zyx")}
            table |= {"probability": np.ones(len(self.ends)), "joined": self.opinions > 0}
        else:
            table = dict(zip("ab", np.sort(self.pairs).T, strict=True))
            table |= dict(zip("zyx", self.ends[:, 0].T, strict=True))
            table |= {"channel": self.channels, "affinity": self.opinions}
        write_parquet(Store(to_url(self.folder / "judged")), "0.parquet", table)

    def plan(self, chunk):
        inputs = {name: str(self.folder / name) for name in ("affinities", "semantic")}
        segment = self.rules | {
            f"{key}_constraint": self.known[key] for key in ("size", "semantic")
        }
        segment |= {"chunk_size": chunk, "threshold": THRESHOLDS[0], "sweep": THRESHOLDS}
        inputs["somata"] = str(self.folder / "somata.csv")
        plan = plan_of(self.folder / "run", inputs=inputs, segment=segment)
        table = Table(Store(to_url(self.folder / "judged")), 1, self.judge)
        judged = {"verdicts": (Verdicts(table, self.shape),)}
        if self.judge == "votes":
            judged = {"votes": JoinTable(table, self.shape, (0, 0, 0))}
        watershed, *others = plan.stages
        return replace(plan, stages=(watershed, *(replace(own, **judged) for own in others)))

    def check(self):
        """Compare all results with the reference. Returns the reasons of the refusals."""
        output, pairs = self.folder / "run", self.pairs.tolist()
        graph = reference.region_graph(self.affinities, self.supervoxels)
        if self.judge == "votes":
            judged = {"joins": pairs}
            graph = {tuple(sorted(pair)): (0, 0, 2**64 - 1) for pair in pairs} | graph
        else:
            numbers = 3 * np.ravel_multi_index(self.ends[:, 0].T, self.shape) + self.channels
            judged = {"verdicts": list(zip(pairs, self.opinions, numbers.tolist(), strict=True))}
        found = [
            reference.segments(self.affinities, self.supervoxels, own, **self.known, **judged)
            for own in THRESHOLDS
        ]
        segments, merges, refusals = found[0]
        np.testing.assert_array_equal(read(output / "supervoxels"), self.supervoxels)
        np.testing.assert_array_equal(read(output / "segmentation"), segments)
        for threshold, own in zip(THRESHOLDS, found, strict=True):
            np.testing.assert_array_equal(read(output / f"sweep/{threshold}"), own[0])
        assert rows(output / "merges.parquet", *CONTACT) == merges
        assert rows(output / "rejected_merges.parquet", *CONTACT, "reason") == refusals
        contacts = sorted(pair + contact for pair, contact in graph.items())
        assert rows(output / "region_graph.parquet", *CONTACT) == contacts
        held = segments[tuple(self.known["points"].T)]
        assert rows(output / "segments.parquet", "id", "size", "supervoxels", "somata") == [
            (own, size, len(set(self.supervoxels[segments == own])), sum(held == own))
            for own, size in zip(
                *np.unique(segments[segments > 0], return_counts=True), strict=True
            )
        ]
        return {refusal[-1] for refusal in refusals}
