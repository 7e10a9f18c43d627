"""Train a run's classifier of joins on what its proofreaders decided."""

import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError
from wiremill.proofreading.verdicts import Verdicts
from wiremill.review.overview import Overview
from wiremill.segmentation.learned.block_reader import BlockReader
from wiremill.segmentation.learned.classifier import Classifier
from wiremill.segmentation.learned.fitting import UNLABELLED, fit_examples
from wiremill.segmentation.learned.join_table import JOINS
from wiremill.segmentation.learned.rounds import rounds
from wiremill.segmentation.learned.training_pairs import weight_of
from wiremill.segmentation.settings import Learned
from wiremill.volumes.box import Box, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.id_shards import shard_of
from wiremill.volumes.rows import Rows, concatenate, take

_FOLDS = 4
_FEWEST = 20  # pairs of cells
_JUDGED_SHARE = 0.2  # of the weight, at least: the rest keeps the classifier near to what it was


class Taught(NamedTuple):
    """A classifier, with its bits of surprise at unseen verdicts `before` and `after` training."""

    classifier: Classifier
    pairs: int
    before: float
    after: float


def learn_from(verdicts: Verdicts, start: Classifier, deadline: float) -> Taught | None:
    """Train `start` on the verdicts, if cross-validation favours that; None if they are too few.

    Blocks are taken until `deadline`, by the monotonic clock; those with most verdicts first.
    """
    scene, tables = _scene(verdicts), list[Rows]()
    for box in _blocks(verdicts):
        tables += _examples(verdicts, scene, box, start)
        if time.monotonic() > deadline:
            break
    rows = concatenate(tables) if tables else {"known": np.zeros(0, bool), "cells": np.zeros(0)}
    if (count := len(np.unique(rows["cells"][rows["known"]]))) < _FEWEST:
        return None
    known, unknown = (rows["weight"][chosen].sum() for chosen in (rows["known"], ~rows["known"]))
    rows["weight"][rows["known"]] *= max(_JUDGED_SHARE * unknown / known, 1)

    folds, said = shard_of(rows["cells"], _FOLDS), np.zeros(len(rows["known"]))
    for fold in range(_FOLDS):
        held = rows["known"] & (folds == fold)
        said[held] = fit_examples(take(rows, ~held), start)(rows["features"][held])
    judged = take(rows | {"said": said}, rows["known"])
    before, after = _surprise(judged, start(judged["features"])), _surprise(judged, judged["said"])
    return Taught(fit_examples(rows, start) if after < before else start, count, before, after)


def _surprise(judged: Rows, probability: np.ndarray) -> float:
    right = np.where(judged["same"] > 0.5, probability, 1 - probability).clip(1e-4)
    return float(np.average(-np.log2(right), weights=judged["weight"]))


def _examples(
    verdicts: Verdicts, scene: BlockReader, box: Box, start: Classifier
) -> Iterator[Rows]:
    """The pairs that the classifier met, with its own opinion where there is no verdict."""
    for judged in rounds(scene.statistics(box), start, Learned().probability):
        pairs = judged.pairs
        ends = np.stack(np.unravel_index(pairs.ends, scene.shape(box)), -1) * scene.stride
        ids = verdicts.work.supervoxels.at(ends.reshape(-1, 3) + box.start).reshape(-1, 2)
        known, same, cells = verdicts.on(*ids.T)
        yield {
            "features": pairs.features,
            "same": np.where(known, same, judged.probability),
            "weight": weight_of(pairs.volume) * np.where(known, 1, UNLABELLED),
            "known": known,
            "cells": cells,
        }


def _blocks(verdicts: Verdicts) -> list[Box]:
    """The run's blocks that hold verdicts, each with its margin; those with the most first."""
    votes, bounds = (
        verdicts.work.origin.first.facts("segmentation")["votes"],
        verdicts.work.layer.bounds,
    )
    grid, margin = Grid(bounds, triple(votes["block"])), triple(votes["margin"])
    voxels = np.vstack([verdicts.places, verdicts.finished_voxels()])
    counts = Counter(grid.index_of(voxels).tolist())
    return [grid.box(index).grown(margin, margin) & bounds for index, _ in counts.most_common()]


def _scene(verdicts: Verdicts) -> BlockReader:
    origin = verdicts.work.origin
    run, used = Overview(origin.first), origin.first.facts(JOINS)["scene"]
    draft = origin.first.feed("draft", "segment")
    if not run.image or (used["input_mask"] and "input_mask" not in run.layers):
        raise WiremillError(f"the image or the mask of {origin.first.store} has gone or changed")
    views = {name: used["image"].get(name, False) for name in ("inverted", "with_margins")}
    image = Feed(run.layers[run.image], draft.box, "", **views)
    mask = Feed(run.layers["input_mask"], draft.box, "") if used["input_mask"] else None
    return BlockReader(draft, origin.edges, image, mask, triple(used["stride"]))
