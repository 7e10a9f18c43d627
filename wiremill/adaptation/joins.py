"""Fit the starter's classifier of joins to the paint, and to the boundary net as it now is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wiremill.adaptation import held_out
from wiremill.adaptation.painted import Paint
from wiremill.nets.models import Card
from wiremill.segmentation.learned.classifier import Classifier
from wiremill.segmentation.learned.fitting import fit
from wiremill.segmentation.learned.rounds import joined
from wiremill.segmentation.learned.training_pairs import TrainingPairs, draft_of
from wiremill.volumes.box import flip


@dataclass(frozen=True, eq=False)
class Drafts:
    """Each block as mean affinity leaves it to the classifier, with what the taught paint says."""

    drafts: list[np.ndarray]
    pairs: list[TrainingPairs]

    @classmethod
    def of(
        cls,
        images: Sequence[np.ndarray],
        affinities: Sequence[np.ndarray],
        taught: Sequence[Paint],
        card: Card,
    ) -> "Drafts":
        assert card.joins
        first = card.joins.first_pass(card.segment)
        drafts, voxel = [draft_of(block, first) for block in affinities], flip(card.resolution)
        blocks = zip(drafts, affinities, images, taught, strict=True)
        pairs = [
            TrainingPairs.of(draft, edges, image, voxel, paint.cells, paint.sheets)
            for draft, edges, image, paint in blocks
        ]
        return cls(drafts, pairs)

    def scores(self, classifier: Classifier, held: Sequence[Paint]) -> dict[str, float]:
        groups = (joined(block.statistics, classifier) for block in self.pairs)
        return held_out.scores_of(map(np.take, groups, self.drafts), held)

    def tuned(self, start: Classifier, held: Sequence[Paint]) -> Classifier:
        """`start`, trained further, unless that does worse on the `held` paint."""
        if not any(len(block.overlaps["cell"]) for block in self.pairs):
            return start
        tried = fit(self.pairs, start), start
        return min(tried, key=lambda candidate: self.scores(candidate, held)["voi"])
