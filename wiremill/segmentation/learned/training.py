"""`wiremill train` for the task `agglomeration`."""

from collections.abc import Callable

import numpy as np

from wiremill.engine.fingerprints import digest_of, facts_of
from wiremill.errors import WiremillError
from wiremill.nets.inference.runner import runner_on_all_cores
from wiremill.nets.models import FORMAT_VERSION, Joins, Model, Thresholds, check_unused, save_model
from wiremill.nets.training.augment import PLAIN, Augmentation
from wiremill.nets.training.blocks import LabelledBlock, draw_block
from wiremill.nets.training.examples import Examples
from wiremill.nets.training.recipe import Recipe, Volume
from wiremill.segmentation.learned.block_statistics import (
    CONTACT,
    OBJECT,
    SUB_BLOCK,
    BlockStatistics,
)
from wiremill.segmentation.learned.classifier import Classifier, open_join_model
from wiremill.segmentation.learned.fitting import fit
from wiremill.segmentation.learned.recipe import JoinRecipe
from wiremill.segmentation.learned.rounds import joined
from wiremill.segmentation.learned.training_pairs import TrainingPairs, draft_of
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_VALIDATION_BLOCKS = 2  # of each volume
_STORED = {"objects": OBJECT, "contacts": CONTACT, "crumbs": SUB_BLOCK}  # a kept example's tables


class JoinTraining:
    """Trains a classifier. Its examples are kept beside the output, so that it can resume."""

    def __init__(self, recipe: JoinRecipe, as_layers: Callable[[Volume], Volume]) -> None:
        store, name = Store.holding(recipe.output)
        check_unused(recipe.output)
        volumes = list(map(as_layers, recipe.volumes))
        held_out = list(map(as_layers, recipe.validation))
        voxel = Layer.open(str(volumes[0].image)).resolution
        self.recipe, self.runner = recipe, runner_on_all_cores(recipe.start_from, voxel)
        if not isinstance(self.runner.model, Model):
            raise WiremillError("start_from must be one of wiremill's own model files")
        self.start = self.runner.model
        donor = self.start
        if recipe.classifier_from:
            donor = open_join_model(recipe.classifier_from, voxel)
        self.inherited = Classifier.of(donor) if donor.card.joins else None
        patches = Recipe.model_construct(output=recipe.output, volumes=[], patch=recipe.patch)
        self.volumes = [Examples(volume, patches, self.start.card) for volume in volumes]
        self.held_out = [Examples(volume, patches, self.start.card) for volume in held_out]
        self.usual = self.start.card.segment or Thresholds()
        self.joins = Joins(threshold=recipe.threshold, min_size=recipe.min_size)
        self.first = self.joins.first_pass(self.usual)
        drawn = [recipe.patch, self.joins, recipe.augment, recipe.seed, self.start.digest]
        data = [[source.identity(), source.bounds, source.invert] for source in self.volumes]
        odds = [volume.weight for volume in volumes]
        self.kept = store / f"{name}.lessons"
        self.key = digest_of(facts_of([*drawn, data, odds]))

    def run(self, on_step: Callable[[int], None] = lambda _: None) -> Classifier:
        examples = []
        for step in range(self.recipe.steps):
            examples.append(self._example(step))
            on_step(step + 1)
        classifier = fit(examples, self.inherited, self.recipe.seed)
        keys = {"joins": self.joins, "format_version": FORMAT_VERSION}
        whole = Model.open(self.start.file.url, "affinities").card  # with its calibration
        card = whole.model_copy(update=keys)
        check_unused(self.recipe.output)
        save_model(self.recipe.output, card, self.start.weights(), classifier.weights)
        store, name = Store.holding(self.kept.url)
        store.delete(name)
        return classifier

    def validate(self, classifier: Classifier) -> dict[str, list[tuple[np.ndarray, np.ndarray]]]:
        """For `mean` and `learned`: the segments and the true cells of each validation block."""
        found = {"mean": list[tuple[np.ndarray, np.ndarray]](), "learned": []}
        for number in range(_VALIDATION_BLOCKS * len(self.held_out)):
            source = self.held_out[number // _VALIDATION_BLOCKS]
            block, affinities = self._predicted(source, PLAIN, np.random.default_rng(number))
            draft = draft_of(affinities, self.first)
            pairs = TrainingPairs.of(draft, affinities, block.image, block.voxel, block.labels)
            found["mean"].append((draft_of(affinities, self.usual), block.labels))
            found["learned"].append((joined(pairs.statistics, classifier)[draft], block.labels))
        return found

    def _example(self, step: int) -> TrainingPairs:
        if not self.kept.exists(name := f"{self.key}-{step}"):
            rng = np.random.default_rng([self.recipe.seed, step])
            odds = np.array([volume.weight for volume in self.recipe.volumes])
            source = self.volumes[rng.choice(len(odds), p=odds / odds.sum())]
            block, affinities = self._predicted(source, self.recipe.augment, rng)
            draft = draft_of(affinities, self.first)
            pairs = TrainingPairs.of(draft, affinities, block.image, block.voxel, block.labels)
            tables = dict(zip(_STORED, vars(pairs.statistics).values(), strict=True))
            self.kept.put_arrays(name, tables | pairs.overlaps)
        rows = self.kept.get_arrays(name)
        return TrainingPairs(
            BlockStatistics(*(rows.pop(key).view(_STORED[key]) for key in _STORED)), rows
        )

    def _predicted(
        self, source: Examples, augment: Augmentation, rng: np.random.Generator
    ) -> tuple[LabelledBlock, np.ndarray]:
        block = draw_block(source, augment, rng)
        return block, np.rint(255 * self.runner.over(block.image) * block.inside).astype(np.uint8)
