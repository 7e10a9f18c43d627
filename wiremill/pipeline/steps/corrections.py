"""The key `corrections`: propose cuts where agglomeration has joined unlike compartments."""

from wiremill.engine.settings import Count, Settings, Size
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.proofreading.corrections_stage import Corrections
from wiremill.segmentation.agglomeration.agglomeration_stage import Agglomeration
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.learned.join_table import JOINS, JoinTable
from wiremill.volumes.box import flip


class CorrectionSettings(Settings):
    """Proposals of cuts where one segment joins parts of different classes."""

    min_gain: Count = 5
    """How many more skeleton nodes must have their part's main class after a cut."""
    chunk_size: Size = (256, 256, 64)
    """The voxels of one task. It moves nodes near the chunks' faces."""


def plan(planner: Planner, settings: CorrectionSettings) -> None:
    """Corrections read the same edges and learned joins that agglomeration has read."""
    used, supervoxels = planner.entries[Agglomeration.name]["facts"], planner.feed("supervoxels")
    if used["edges"]["affinities"]["fingerprint"] == supervoxels.fingerprint:
        edges = Edges(supervoxels, None, 1)
    else:
        mask = planner.feeds.get("output_mask")
        edges = Edges(planner.feed("affinities"), mask, used["edges"]["myelin_threshold"])
    joins = planner.table(JOINS)
    planner.add(
        Corrections(
            output=planner.output,
            segmentation=planner.feed("segmentation"),
            supervoxels=supervoxels,
            semantic=planner.feed("semantic"),
            edges=edges,
            chunk=flip(settings.chunk_size),
            min_gain=settings.min_gain,
            votes=JoinTable.recorded(joins, used["votes"]) if joins else None,
        )
    )


CORRECTIONS_STEP = Step(plan, (Corrections,))
