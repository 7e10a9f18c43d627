"""`train`."""

from collections import deque
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from wiremill.cli.display import bars, err, out
from wiremill.engine.pool import reuse_freed_memory
from wiremill.engine.settings import override, parse_overrides, read_mapping, validate
from wiremill.nets.recipe import Recipe
from wiremill.volumes.store import Store

_WINDOW = 100  # steps over which the loss is averaged


def train_model(path: Path, assignments: Sequence[str]) -> None:
    keys = override(read_mapping(path), parse_overrides(assignments))
    recipe = validate(Recipe, keys, path.absolute().parent)
    from wiremill.nets.training import Training

    reuse_freed_memory()
    training, losses = Training(recipe), deque[float](maxlen=_WINDOW)
    if training.step:
        out.print(f"Resuming from step {training.step:,}.")
    with bars() as progress:
        bar = progress.add_task("Training", total=recipe.steps, completed=training.step)

        def on_step(step: int, loss: float) -> None:
            losses.append(loss)
            progress.update(bar, completed=step, description=f"Training, loss {fmean(losses):.3f}")
            if progress.disable and (step % _WINDOW == 0 or step == recipe.steps):
                err.print(f"step {step:,} of {recipe.steps:,}: loss {fmean(losses):.3f}")

        training.run(on_step)
    out.print(f"Wrote {Store(recipe.output)}.")
