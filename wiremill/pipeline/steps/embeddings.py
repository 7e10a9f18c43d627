"""The key `embeddings`: a vector that describes each cell, also in a run made from edits."""

from dataclasses import replace
from typing import Annotated

from pydantic import Field

from wiremill.analysis.embeddings.blocks import Segmented
from wiremill.analysis.embeddings.embeddings_stage import Embeddings
from wiremill.analysis.embeddings.model import EncoderModel
from wiremill.engine.settings import Settings, Size
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError, blaming
from wiremill.nets.models import ModelName, Precision
from wiremill.nets.starters import STARTER
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.pyramids_stage import Pyramids
from wiremill.pipeline.step import Step, image_view
from wiremill.review.overview import Overview
from wiremill.volumes.box import flip
from wiremill.volumes.contents import glance


class EmbeddingSettings(Settings):
    """A vector for the shape and texture of each cell, for `wiremill classify` and `similar`."""

    model: ModelName = STARTER
    """`starter`, or the path or URL of a model of the task `embeddings`."""
    spacing: Annotated[float, Field(ge=100)] = 1000
    """A cell gets a node in each cube of this side, in nm, that its skeleton runs through."""
    chunk_size: Size = (192, 192, 192)
    """The model's voxels in one task. It moves nodes, and so changes the embeddings a little."""
    precision: Precision = "auto"
    """`auto` uses bfloat16 where it can. `float32` is slower, but exact."""


@blaming("embeddings")
def plan(planner: Planner, settings: EmbeddingSettings) -> None:
    model = EncoderModel.open(settings.model)
    image, mask = _first_image(planner) if planner.edited_runs else _own_image(planner)
    planner.add(
        Embeddings(
            output=planner.output,
            segmented=Segmented(image, _segmentation(planner), mask, model.card.encoder),
            model=model,
            spacing=settings.spacing,
            chunk=flip(settings.chunk_size),
            precision=settings.precision,
        )
    )


def _segmentation(planner: Planner) -> Feed:
    """The segmentation. A given one counts itself, or its copy for meshes would redo this."""
    return planner.given.get("segmentation") or planner.feed("segmentation")


def _own_image(planner: Planner) -> tuple[Feed, Feed | None]:
    """The image and the input mask. A given image counts itself, and not the pyramids' copy."""
    image = planner.feed("image")
    image = planner.given["image"] if image.maker == Pyramids.name else image
    return planner.as_nets_see(image), planner.feeds.get("input_mask")


def _first_image(planner: Planner) -> tuple[Feed, Feed | None]:
    """The image and the input mask of the run that was edited, as its own nets saw them."""
    earlier, first = Overview(planner.edited_runs[0]), planner.edited_runs[-1]
    if not earlier.image:
        raise WiremillError(f"{earlier.folder.store} has no image, or it has gone or changed")

    def feed(role: str) -> Feed:
        layer = earlier.layers[role]
        return Feed(layer, planner.feed("segmentation").box, glance(layer))

    inputs = first.spec()["inputs"]
    if "input_mask" in inputs and "input_mask" not in earlier.layers:
        raise WiremillError(f"the inputs.input_mask of {first.store} has gone or changed")
    margins = earlier.image == "image"
    image = replace(feed(earlier.image), inverted=bool(inputs.get("invert")), with_margins=margins)
    return image, feed("input_mask") if "input_mask" in earlier.layers else None


EMBEDDINGS_STEP = Step(plan, (Embeddings,), optional=("input_mask",), sources=image_view)
