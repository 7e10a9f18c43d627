"""`train`."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from wiremill.cli.display import bars, err, out
from wiremill.engine.yaml_files import parse_overrides
from wiremill.pipeline.training import load_recipe, open_training
from wiremill.volumes.store import Store

_WINDOW = 100  # steps over which the loss is averaged


def train_model(path: Path, assignments: Sequence[str]) -> None:
    recipe = load_recipe(path, parse_overrides(assignments))
    with open_training(recipe) as training:
        if not training.team.leads:
            training.run()
            return
        if training.step:
            out.print(f"Resuming from step {training.step:,}.")
        with bars() as progress:
            bar = progress.add_task("Training", total=recipe.steps, completed=training.step)

            def on_step() -> None:
                step, loss = training.step, f"loss {fmean(training.losses[-_WINDOW:]):.3f}"
                if validation := training.validation:
                    loss += f", validation {validation[max(validation)]:.3f}"
                progress.update(bar, completed=step, description=f"Training, {loss}")
                if progress.disable and (step % _WINDOW == 0 or step == recipe.steps):
                    err.print(f"step {step:,} of {recipe.steps:,}: {loss}")

            training.run(on_step)
    out.print(f"Wrote {Store(recipe.output)}, and its page {Store(recipe.output)}.html.")
