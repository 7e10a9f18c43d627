"""The key `segment`: make supervoxels, and agglomerate them into cells."""

from dataclasses import replace
from typing import Any

import numpy as np

from wiremill.engine.planner import MASKS, Step, blaming, image_view
from wiremill.pipeline.given import RunPlanner
from wiremill.pipeline.steps.tissue import somata_of
from wiremill.segmentation.agglomeration.agglomeration_stage import Agglomeration, Draft, Sweep
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.ffn.ffn_input import Flooded
from wiremill.segmentation.ffn.flooding_stage import LINKS, FloodFilling
from wiremill.segmentation.ffn.merge_decisions import Verdicts
from wiremill.segmentation.ffn.resegmentation_stage import VERDICTS, Resegmentation
from wiremill.segmentation.learned.block_reader import Scene
from wiremill.segmentation.learned.classifier import open_join_model
from wiremill.segmentation.learned.joining_stage import Joining
from wiremill.segmentation.settings import Learned, SegmentSettings
from wiremill.segmentation.watershed.watershed_stage import Watershed
from wiremill.volumes.box import flip, triple


def plan(planner: RunPlanner, settings: SegmentSettings) -> None:
    output, chunk = planner.output, flip(settings.chunk_size)
    flooded, verdicts = None, list[Verdicts]()
    if settings.method != "watershed":
        with blaming("segment.ffn"):
            flooded = Flooded.of(planner.feeds_for_nets, settings.ffn)
    if flooded and settings.method == "ffn":
        filling = planner.add(FloodFilling(output=output, flooded=flooded))
        verdicts.append(Verdicts(filling.table(LINKS), filling.grid.chunk))
        edges = Edges(planner.feed("supervoxels"), None, 1)
    else:
        mask = planner.feeds.get("output_mask")
        edges = Edges.of(planner.feed("affinities"), mask, settings.myelin_threshold)
        planner.add(Watershed(output=output, edges=edges, chunk=chunk, rules=settings.rules))

    supervoxels = planner.feed("supervoxels")
    graph: dict[str, Any] = {
        "output": output,
        "edges": edges,
        "chunk": chunk,
        "supervoxels": supervoxels,
        "semantic": planner.feeds.get("semantic"),
        "somata": somata_of(planner, supervoxels.box),
        "size_constraint": settings.size_constraint,
        "semantic_constraint": settings.semantic_constraint,
    }
    if flooded:
        hybrid = settings.hybrid if settings.method == "hybrid" else None
        if hybrid:
            planner.add(Draft(**graph, thresholds=(settings.threshold,)))
        judging = Resegmentation(
            output=output,
            flooded=flooded,
            segments=planner.feed("draft") if hybrid else supervoxels,
            supervoxels=supervoxels,
            edges=edges,
            threshold=settings.threshold,
            criteria=settings.resegmentation,
            hybrid=hybrid,
        )
        verdicts.append(Verdicts(planner.add(judging).table(VERDICTS), judging.grid.chunk))
    if settings.agglomeration == "learned":
        planner.add(Draft(**graph, thresholds=(settings.threshold,)))
        graph["votes"] = planner.add(_joining(planner, settings.learned, edges)).votes
    planner.add(Agglomeration(**graph, thresholds=(settings.threshold,), verdicts=tuple(verdicts)))
    if settings.sweep:
        sweep = Sweep(**graph, thresholds=settings.sweep)
        if verdicts:
            sweep = replace(sweep, verdicts=tuple(verdicts), judged_at=settings.threshold)
        planner.add(sweep)


@blaming("segment.learned")
def _joining(planner: RunPlanner, settings: Learned, edges: Edges) -> Joining:
    feeds, supervoxels = planner.feeds_for_nets, planner.feed("supervoxels")
    voxel = supervoxels.layer.resolution
    model = open_join_model(str(settings.model), voxel)
    stride = triple(np.floor(np.divide(flip(model.card.resolution), voxel) + 0.3).clip(1))
    scene = Scene(planner.feed("draft"), edges, feeds["image"], feeds.get("input_mask"), stride)
    return Joining(
        output=planner.output,
        scene=scene,
        supervoxels=supervoxels,
        model=model,
        probability=settings.probability,
    )


def _sources(planner: RunPlanner, settings: SegmentSettings) -> dict[str, Any]:
    main = planner.feeds.get("affinities") or planner.feed("image")
    somata = somata_of(planner, main.box)
    return image_view(planner) | {"somata": somata and somata.digest}


SEGMENT_STEP = Step(
    plan,
    (Watershed, FloodFilling, Draft, Resegmentation, Joining, Agglomeration, Sweep),
    optional=(*MASKS, "semantic"),
    sources=_sources,
    ignored=("chunk_size",),
)
