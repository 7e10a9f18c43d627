"""Label all cells from a few, by logistic regression on their embeddings."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from wiremill.analysis.embeddings.table import directions
from wiremill.errors import WiremillError
from wiremill.volumes.rows import Rows

if TYPE_CHECKING:
    from sklearn.linear_model import LogisticRegression

_FREEDOM = 30  # scikit-learn's C, the inverse of the penalty on large weights
_FOLDS = 20
_TRUSTED = 0.8  # the least share of each label's own cells that must come out right
_FEW = 5  # cells of a label


def _regression() -> "LogisticRegression":
    """A regression in which labels weigh alike, however many cells a user gave of each."""
    from sklearn.linear_model import LogisticRegression

    return LogisticRegression(C=_FREEDOM, class_weight="balanced", max_iter=1000)


@dataclass(frozen=True, eq=False)
class Classifier:
    """A classifier that has learnt from (n, dimensions) `embeddings` and their n `labels`."""

    embeddings: np.ndarray
    labels: np.ndarray

    def __post_init__(self) -> None:
        counts = Counter(self.labels.tolist())
        if len(counts) < 2:
            raise WiremillError(
                "it takes two labels or more; give some other cells the label other"
            )
        if lone := [label for label, count in counts.items() if count < 2]:
            raise WiremillError(
                f"only one cell has the label {lone[0]!r}; give each label about ten, spelt alike"
            )

    def __call__(self, embeddings: np.ndarray) -> Rows:
        """Each cell's `label`, its `probability`, and whether the cell is `unfamiliar`.

        An unfamiliar cell is farther from all examples than any of those is from the others.
        """
        vectors = directions(embeddings)
        chances = self._fitted.predict_proba(vectors)
        return {
            "label": self._fitted.classes_[chances.argmax(1)],
            "probability": chances.max(1),
            "unfamiliar": (vectors @ self._examples.T).max(1) < self._least_similarity,
        }

    @cached_property
    def held_out(self) -> np.ndarray:
        """The label that each example gets from the others: all, or 19 in 20 of them."""
        from sklearn.model_selection import PredefinedSplit, cross_val_predict

        folds = PredefinedSplit(np.argsort(np.argsort(self.labels, kind="stable")) % _FOLDS)
        return np.asarray(cross_val_predict(_regression(), self._examples, self.labels, cv=folds))

    def warnings(self) -> Sequence[str]:
        lines = []
        for label in np.unique(self.labels).tolist():
            right = self.held_out[self.labels == label] == label
            if right.mean() < _TRUSTED:
                lines.append(
                    f"only {right.sum()} of your {len(right)} cells of {label!r} get that label "
                    "from the others, so do not rely on it; check them, or label more"
                )
            elif len(right) < _FEW:
                lines.append(
                    f"{len(right)} cells of {label!r} are too few to tell how well it works"
                )
        return lines

    @cached_property
    def _examples(self) -> np.ndarray:
        return directions(self.embeddings)

    @cached_property
    def _fitted(self) -> "LogisticRegression":
        return _regression().fit(self._examples, self.labels)

    @cached_property
    def _least_similarity(self) -> float:
        from scipy.spatial import KDTree

        farthest = KDTree(self._examples).query(self._examples, [2])[0].max()
        return float(1 - farthest**2 / 2)
