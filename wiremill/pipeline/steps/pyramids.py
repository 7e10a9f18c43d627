"""The key `pyramids`: coarser scales of the run's layers, for viewing."""

from wiremill.alignment.fine.masks_stage import Masks
from wiremill.alignment.stored import DEFECTS, FIELD, MISALIGNMENT, ROUGH
from wiremill.engine.settings import Settings
from wiremill.engine.stage import Feed
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.pyramids_stage import Pyramids
from wiremill.pipeline.step import Step, is_new
from wiremill.tissue.nuclei_stage import NUCLEI
from wiremill.tissue.tissue_stage import TISSUE
from wiremill.volumes.layer import Layer


class PyramidSettings(Settings):
    """Coarser scales of every layer that the run makes. An image of one scale is copied in."""


def plan(planner: Planner, settings: PyramidSettings) -> None:
    sources, image = _layers(planner)
    if sources or image:
        planner.add(Pyramids(output=planner.output, sources=sources, image=image))


def _layers(planner: Planner) -> tuple[tuple[Feed, ...], Feed | None]:
    """The run's layers that get coarser scales, and the given image if it needs a copy for that."""
    feeds = planner.feeds
    coarse = ROUGH, DEFECTS, FIELD, MISALIGNMENT, "draft", *Masks.outputs, TISSUE, NUCLEI
    made = (feed for name, feed in feeds.items() if feed.maker and name not in coarse)
    segmentation = planner.output / "segmentation"
    given = (feed for feed in feeds.values() if not feed.maker and feed.layer.store == segmentation)
    image = feeds.get("image")
    if image and (image.maker or len(Layer.open_scales(image.layer.store.url)) > 1):
        image = None
    return (*dict.fromkeys(made), *given), image


def _sources(planner: Planner, settings: PyramidSettings) -> dict[str, str]:
    sources, image = _layers(planner)
    return {feed.role: feed.content for feed in (*sources, image) if feed}


PYRAMIDS_STEP = Step(plan, (Pyramids,), sources=_sources, grows=is_new)
