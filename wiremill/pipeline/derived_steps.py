"""The steps that have no key of their own. Each is planned from the whole spec."""

from wiremill.alignment.fine.masks_stage import Masks
from wiremill.alignment.stored import MISALIGNMENT
from wiremill.errors import blaming
from wiremill.pipeline.inputs import check_covered
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.spec import Spec
from wiremill.pipeline.step import Step
from wiremill.review.evaluation.scoring import Listed, Score
from wiremill.review.report.report_stage import Report
from wiremill.segmentation.octree.octree_table import OctreeTable
from wiremill.segmentation.segment_list_stage import SEGMENTS, SegmentList


def _plan_masks(planner: Planner, spec: Spec) -> None:
    """An image that the run has made becomes the one that later stages read."""
    feeds = planner.feeds
    if not (image := feeds.get("aligned") or feeds.get("stitched")):
        return
    planner.offer("image", image)
    check_covered(feeds, image)
    if MISALIGNMENT in feeds or spec.runs_nets:
        planner.add(
            Masks(
                output=planner.output,
                image=planner.feed("image"),
                given=(feeds.get("input_mask"), feeds.get("output_mask")),
                misalignment=feeds.get(MISALIGNMENT),
            )
        )


def _plan_segment_list(planner: Planner, spec: Spec) -> None:
    if spec.copies_segmentation:
        planner.add(SegmentList(output=planner.output, source=planner.feed("segmentation")))


def _plan_score(planner: Planner, spec: Spec) -> None:
    feeds = planner.feeds
    if "truth" not in feeds or "segmentation" not in feeds:
        return
    sweep = spec.segment.sweep if spec.segment else ()
    names = ("segmentation", *(f"sweep/{threshold}" for threshold in sweep))
    with blaming("inputs"):
        listed = Listed.open(spec.inputs.true_synapses, spec.inputs.true_skeletons)
    planner.add(
        Score(
            output=planner.output,
            truth=feeds["truth"],
            listed=listed,
            segmentations=tuple(feeds[name] for name in names),
            thresholds=sweep,
            synapses=planner.synapses() if listed.synapses else None,
        )
    )


def _plan_report(planner: Planner, spec: Spec) -> None:
    if not spec.report or not planner.entries or spec.export:
        return
    after = tuple((name, str(entry["fingerprint"])) for name, entry in planner.entries.items())
    segments = planner.table(SEGMENTS)
    if segments and segments.maker == "agglomeration":
        segments = OctreeTable.recorded(segments, planner.entries[segments.maker])
    planner.add(
        Report(output=planner.output, after=after, lists_segments=bool(segments), segments=segments)
    )


AFTER = {
    "align": {"masks": Step(_plan_masks, (Masks,), renews=True)},
    "edit": {"census": Step(_plan_segment_list, (SegmentList,), renews=True)},
}
LAST = {
    "score": Step(_plan_score, (Score,), renews=True),
    "report": Step(_plan_report, (Report,), renews=True),
}
