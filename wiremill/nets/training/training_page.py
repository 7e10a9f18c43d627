"""The page of loss curves and sample predictions that sits beside a model."""

from collections.abc import Mapping, Sequence

import numpy as np
import yaml
from scipy import ndimage

from wiremill.errors import note
from wiremill.html import pictures
from wiremill.html.templates import render
from wiremill.nets.models import Card
from wiremill.nets.tasks import HEADS
from wiremill.nets.training.recipe import Recipe
from wiremill.volumes.authorship import ForeignFileError, is_as_written, replacing
from wiremill.volumes.box import describe, flip
from wiremill.volumes.store import Store

_COLOURS = {
    "red": (1, 0, 0),
    "green": (0, 1, 0),
    "blue": (0, 0, 1),
    "yellow": (1, 1, 0),
    "magenta": (1, 0, 1),
}


def write_page(
    recipe: Recipe,
    card: Card,
    losses: Sequence[float],
    validation: Mapping[int, float],
    samples: Sequence[Sequence[np.ndarray]],
) -> None:
    """Write the page. A sample is an input, a target, a weight and a prediction."""
    store, name = Store.holding(recipe.output)
    heads = zip(HEADS[card.task], _COLOURS, strict=False)
    page = render(
        "nets/training/training.html",
        name=name,
        card=card,
        resolution=describe(flip(card.resolution)),
        step=len(losses),
        steps=recipe.steps,
        curves=_curves(losses, validation),
        validation=validation and validation[max(validation)],
        legend="; ".join(f"{head} is {colour}" for head, colour in heads) + ". Grey is unknown.",
        samples=[_sample(len(HEADS[card.task]), *sample) for sample in samples],
        recipe=yaml.safe_dump(
            recipe.model_dump(mode="json", exclude_defaults=True), None, sort_keys=False
        ),
    )
    try:
        with replacing(store, f"{name}.html") as draft:
            draft.put(f"{name}.html", page)
    except ForeignFileError:  # a page is not worth stopping a training for
        note(f"{store / name}.html may hold your changes, so it stays; move it to get a new page")


def has_page(recipe: Recipe) -> bool:
    """Whether the page beside the model is the one that training wrote."""
    store, name = Store.holding(recipe.output)
    return is_as_written(store, f"{name}.html", f"{name}.html")


def _curves(losses: Sequence[float], validation: Mapping[int, float]) -> bytes:
    axes = pictures.chart("step", "loss", (7, 3.2))
    smooth = ndimage.uniform_filter1d(np.array(losses, float), max(len(losses) // 40, 1))
    axes.plot(np.arange(len(losses)) + 1, smooth, color=pictures.BLUE, label="training")
    if validation:
        points = list(validation), list(validation.values())
        axes.plot(*points, "o-", color=pictures.ORANGE, label="validation")
    axes.legend(frameon=False)
    return pictures.chart_png(axes)


def _sample(heads: int, *arrays: np.ndarray) -> dict[str, bytes]:
    inputs, target, weight, prediction = (array[:heads, array.shape[1] // 2] for array in arrays)
    colours = np.array(list(_COLOURS.values())[:heads])
    truth = np.tensordot(target, colours, (0, 0))
    truth[~weight.any(0)] = 0.5
    shown = {
        "Image": inputs[0] / 5 + 0.5,
        "Truth": truth,
        "Prediction": np.tensordot(prediction, colours, (0, 0)),
    }
    return {caption: pictures.image_png(pixels) for caption, pixels in shown.items()}
