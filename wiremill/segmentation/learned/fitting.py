"""Fit the classifier of joins to labelled blocks."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
import torch
from torch.nn import functional

from wiremill.errors import WiremillError
from wiremill.segmentation.learned.classifier import LAYERS, Classifier
from wiremill.segmentation.learned.rounds import rounds
from wiremill.segmentation.learned.training_pairs import TrainingPairs
from wiremill.volumes.rows import Rows, concatenate, take

_MEMBERS, _WIDTHS = 3, (64, 32)
_STEPS, _FEWEST_STEPS, _BATCH, _PASSES = 5000, 100, 256, 4
_RATE, _FURTHER_RATE, _DECAY, _DROPOUT, _NOISE = 3e-3, 5e-4, 0.05, 0.2, 0.1
_BOLD = 0.4  # the bar in training: lower than in use, to see what follows from mistakes
UNLABELLED = 0.3  # the weight of the starting classifier's opinion, where labels say nothing
_FEWEST_JOINS = 50  # to learn from nothing


def fit(blocks: Sequence[TrainingPairs], start: Classifier | None, seed: int = 0) -> Classifier:
    """Learn from the pairs that a classifier meets in its array rounds: `start`, or a first one."""
    if not any(len(block.overlaps["cell"]) for block in blocks):
        raise WiremillError("the labels show no cell where the boundary net finds some")
    if start:
        return fit_examples(_examples(blocks, start, start), start, seed)
    examples = _examples(blocks, lambda features: np.zeros(len(features)), None)
    if (count := int((examples["same"] > 0.5).sum())) < _FEWEST_JOINS:
        raise WiremillError(
            f"the labels show only {count} joins to learn from; give more, or raise steps"
        )
    return fit_examples(_examples(blocks, fit_examples(examples, None, seed), None), None, seed)


def _examples(
    blocks: Sequence[TrainingPairs],
    classify: Callable[[np.ndarray], np.ndarray],
    start: Classifier | None,
) -> Rows:
    """The pairs that `classify` meets. Unlabelled ones count only if there is a `start` to keep."""
    tables = []
    for block in blocks:
        for judged in rounds(block.statistics, classify, _BOLD):
            rows = block.answers(judged)
            known = rows.pop("known")
            rows["same"] = np.where(known, rows["same"], judged.probability)
            rows["weight"] *= np.where(known, 1, UNLABELLED)
            tables.append(rows if start else take(rows, known))
    return concatenate(tables)


def fit_examples(examples: Rows, start: Classifier | None, seed: int = 0) -> Classifier:
    """Learn from `examples`, with (pair, feature) `features`, a target `same` and a `weight`."""
    if start and not len(examples["same"]):
        return start
    rng = torch.Generator().manual_seed(seed)
    first = start or _untrained(examples["features"], rng)
    columns = first.standardised(examples["features"]), examples["same"], examples["weight"]
    features, same, weight = (torch.tensor(column, dtype=torch.float32) for column in columns)
    layers = (name for name in first.weights if "." in name)
    learnt = {name: torch.tensor(first.weights[name], requires_grad=True) for name in layers}
    steps = int(np.clip(_PASSES * len(same) // _BATCH, _FEWEST_STEPS, _STEPS))
    optimiser = torch.optim.AdamW(learnt.values(), weight_decay=_DECAY)
    rate = _FURTHER_RATE if start else _RATE
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, steps)
    for _ in range(steps):
        batch = torch.randint(len(same), (len(learnt["0.weight"]), _BATCH), generator=rng)
        logits = _noisy_logits(learnt, features[batch], rng)
        optimiser.zero_grad()
        functional.binary_cross_entropy_with_logits(logits, same[batch], weight[batch]).backward()
        optimiser.step()
        schedule.step()
    return Classifier(first.weights | {name: learnt[name].detach().numpy() for name in learnt})


def _noisy_logits(
    learnt: dict[str, torch.Tensor], values: torch.Tensor, rng: torch.Generator
) -> torch.Tensor:
    """The (member, example) logits of (member, example, feature) `values`, with dropout."""
    values = values + _NOISE * torch.randn(values.shape[1:], generator=rng)
    for layer in range(LAYERS):
        values = values.relu() if layer else values
        if layer == 1:
            values = values * (torch.rand(values.shape, generator=rng) > _DROPOUT) / (1 - _DROPOUT)
        values = torch.baddbmm(learnt[f"{layer}.bias"], values, learnt[f"{layer}.weight"])
    return values[..., 0]


def _untrained(features: np.ndarray, rng: torch.Generator) -> Classifier:
    weights = {"mean": features.mean(0, "f8"), "deviation": features.std(0, "f8") + 1e-3}
    for layer, (inputs, outputs) in enumerate(pairwise((features.shape[1], *_WIDTHS, 1))):
        drawn = torch.randn((_MEMBERS, inputs, outputs), generator=rng).numpy()
        weights[f"{layer}.weight"] = drawn / np.sqrt(3 * inputs)
        weights[f"{layer}.bias"] = np.zeros((_MEMBERS, 1, outputs))
    return Classifier({name: array.astype(np.float32) for name, array in weights.items()})
