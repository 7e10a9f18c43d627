"""`train` and `adapt`."""

import os
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING

from wiremill.adaptation.request import Request
from wiremill.analysis.embeddings.recipe import EmbeddingRecipe
from wiremill.cli.display import bars, err, out, print_table
from wiremill.engine.workers import gpus
from wiremill.engine.workers.pool import reuse_freed_memory
from wiremill.engine.yaml_files import parse_overrides
from wiremill.nets.models import Card, Model
from wiremill.nets.training.recipe import Recipe
from wiremill.pipeline.training import load_recipe, open_join_training, open_training
from wiremill.segmentation.learned.recipe import JoinRecipe
from wiremill.volumes.store import Store, to_url

if TYPE_CHECKING:
    from wiremill.adaptation.self_training import Outcome
    from wiremill.nets.training.loop import Loop

_WINDOW = 100  # steps over which the loss is averaged
_SCORES = {
    "voi": "VOI",
    "voi_split": "VOI split",
    "voi_merge": "VOI merge",
    "adapted_rand_error": "Adapted Rand error",
    "doubt": "Doubt",
}


def train_model(spec: Path | str, assignments: Sequence[str]) -> None:
    recipe = load_recipe(spec, parse_overrides(assignments))
    if isinstance(recipe, JoinRecipe):
        _train_joins(recipe)
    elif isinstance(recipe, EmbeddingRecipe):
        _train_encoder(recipe)
    else:
        _train_net(recipe)


def _train_net(recipe: Recipe) -> None:
    from wiremill.nets.training.training_page import has_page

    with open_training(recipe) as training:
        if (untaught := training.card.untaught) and training.group.leads:
            out.print(f"Not painted, and so not taught: {', '.join(untaught)}.")
        _follow(training)
    if training.group.leads:
        page = f", and its page {Store(recipe.output)}.html" if has_page(recipe) else ""
        out.print(f"Wrote {Store(recipe.output)}{page}.")
        _say_if_slow(Model.open(recipe.output, recipe.task).card)


def _train_encoder(recipe: EmbeddingRecipe) -> None:
    from wiremill.analysis.embeddings.simclr import EmbeddingTraining

    reuse_freed_memory()
    _follow(training := EmbeddingTraining(recipe))
    if training.group.leads:
        out.print(f"Wrote {Store(recipe.output)}. Name it as `embeddings.model` in your spec.")


def _follow(training: "Loop") -> None:
    """Run a training. The first of its processes shows the progress and the losses."""
    if not training.group.leads:
        training.run()
        return
    _say_device(training.group.size)
    if training.step:
        out.print(f"Resuming from step {training.step:,}.")
    with bars() as progress:
        steps, validation = training.steps, training.validation
        bar = progress.add_task("Training", total=steps, completed=training.step)

        def on_step() -> None:
            step, loss = training.step, f"loss {fmean(training.losses[-_WINDOW:]):.3f}"
            if validation:
                loss += f", validation {validation[max(validation)]:.3f}"
            progress.update(bar, completed=step, description=f"Training, {loss}")
            if progress.disable and (step % _WINDOW == 0 or step == steps):
                err.print(f"step {step:,} of {steps:,}: {loss}")

        training.run(on_step)


def _say_device(processes: int = 1) -> None:
    each = f", in each of {processes} processes" if processes > 1 else ""
    err.print(f"Training on {gpus.claim().describe()}{each}.")


def _say_if_slow(card: Card) -> None:
    from wiremill.nets.training.calibration import can_calibrate

    if can_calibrate(card) and not card.calibration:
        out.print("8-bit integers would change its answers, so CPUs run it more slowly.")


def _train_joins(recipe: JoinRecipe) -> None:
    from wiremill.review.evaluation import metrics

    if int(os.environ.get("RANK", 0)):  # under torchrun, one process does it all
        return
    with open_join_training(recipe) as training:
        _say_device()
        with bars() as progress:
            bar = progress.add_task("Finding the boundary net's mistakes", total=recipe.steps)

            def on_step(step: int) -> None:
                progress.update(bar, completed=step)
                if progress.disable:
                    err.print(f"example {step:,} of {recipe.steps:,}")

            classifier = training.run(on_step)
        found = training.validate(classifier)
    if recipe.validation:
        scores = [[metrics.scores(metrics.overlaps(*pair)) for pair in found[n]] for n in found]
        rows = (
            [name, *(f"{fmean(block[key] for block in blocks):.3f}" for blocks in scores)]
            for key, name in _SCORES.items()
            if key != "doubt"
        )
        out.print("On blocks of the validation volumes:")
        print_table(["Lower is better", "Mean affinity", "Learned"], rows)
    out.print(
        f"Wrote {Store(recipe.output)}. Name it as `affinities.model`, or as "
        "`segment.learned.model` to keep the affinities of a finished run."
    )


def adapt_model(image: str, labels: str | None, output: str, minutes: float) -> None:
    request = Request.open(to_url(image), labels and to_url(labels), to_url(output), minutes)
    from wiremill.adaptation.adapt import adapt
    from wiremill.adaptation.proofread import adapt_to_run

    _say_device()
    if outcome := (adapt_to_run if request.run else adapt)(request, err.print):
        _print_outcome(outcome, request)
        out.print(f"\nWrote {Store(request.output)}. Name it as `affinities.model` in your spec.")
    else:
        out.print(
            f"Wrote {Store(request.output)}, with the boundary net as it was. Name it as "
            "`segment.learned.model` in a spec with another output."
        )


def _print_outcome(outcome: "Outcome", request: Request) -> None:
    before, after = outcome.before, outcome.after
    rows = (
        [n, f"{before[key]:.3f}", f"{after[key]:.3f}"] for key, n in _SCORES.items() if key in after
    )
    held_out = "image" if "doubt" in after else "paint"
    out.print(f"\nOn the fifth of the {held_out} that training never saw:")
    print_table(["Lower is better", "Before", "After"], rows)
    if outcome.flat:
        out.print(
            "These scores are within sections: the paint does not show what joins across them."
        )
    if not outcome.kept:
        start = "run's" if request.run else "starter's"
        out.print(f"That is no clear gain, so the model keeps the {start} weights.")
    if not outcome.joins:
        out.print("Mean affinity did better than learned agglomeration, so runs will use that.")
    _say_if_slow(outcome.card)
