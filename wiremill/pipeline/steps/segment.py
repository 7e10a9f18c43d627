"""The key `segment`: make supervoxels, and agglomerate them into cells."""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from wiremill.errors import blaming
from wiremill.nets.inference.runner import Runner
from wiremill.nets.models import Model
from wiremill.nets.starters import STARTER
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import MASKS, Step, image_view
from wiremill.pipeline.steps.affinities import AffinitySettings
from wiremill.pipeline.steps.tissue import somata_of
from wiremill.segmentation.agglomeration.agglomeration_stage import Agglomeration, Draft, Sweep
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.ffn.ffn_input import FloodInput
from wiremill.segmentation.ffn.flooding_stage import LINKS, FloodFilling
from wiremill.segmentation.ffn.merge_decisions import Verdicts
from wiremill.segmentation.ffn.resegmentation_stage import VERDICTS, Resegmentation
from wiremill.segmentation.learned.block_reader import BlockReader
from wiremill.segmentation.learned.classifier import open_join_model
from wiremill.segmentation.learned.joining_stage import Joining
from wiremill.segmentation.settings import Learned, SegmentSettings
from wiremill.segmentation.watershed.watershed_stage import Watershed
from wiremill.volumes.box import Resolution, flip, triple


def plan(planner: Planner, settings: SegmentSettings) -> None:
    output, chunk = planner.output, flip(settings.chunk_size)
    flooded, verdicts = None, list[Verdicts]()
    if settings.method != "watershed":
        with blaming("segment.ffn"):
            flooded = FloodInput.of(planner.feeds_for_nets, settings.ffn)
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
def _joining(planner: Planner, settings: Learned, edges: Edges) -> Joining:
    feeds, supervoxels = planner.feeds_for_nets, planner.feed("supervoxels")
    voxel = supervoxels.layer.resolution
    model = open_join_model(str(settings.model), voxel)
    stride = triple(np.floor(np.divide(flip(model.card.resolution), voxel) + 0.3).clip(1))
    scene = BlockReader(
        planner.feed("draft"), edges, feeds["image"], feeds.get("input_mask"), stride
    )
    return Joining(
        output=planner.output,
        scene=scene,
        supervoxels=supervoxels,
        model=model,
        probability=settings.probability,
    )


def _defaults(planner: Planner, settings: SegmentSettings) -> dict[str, Any]:
    """The thresholds on the models' cards. Agglomeration is learned if a classifier is at hand."""
    if settings.method == "ffn":
        return {}
    voxel = (planner.feeds.get("image") or planner.feed("affinities")).layer.resolution
    affinities = cast(AffinitySettings | None, planner.steps.get("affinities"))
    boundary, step = _boundary_model(affinities, voxel)
    is_offered = settings.learned.model or (boundary and boundary.card.joins)
    is_open = settings.method == "watershed" and "agglomeration" not in settings.model_fields_set
    if not ((is_offered and is_open) or settings.agglomeration == "learned"):
        return boundary.card.segment_keys(step) if boundary else {}
    name = settings.learned.model or (affinities.model if affinities and boundary else STARTER)
    with blaming("segment.learned"):
        joins = open_join_model(name, voxel).card.joins
    assert joins
    keys = boundary.card.segment_keys(step, joins) if boundary else {"threshold": joins.threshold}
    return keys | {"agglomeration": "learned", "learned.model": name}


@blaming("affinities")
def _boundary_model(
    settings: AffinitySettings | None, voxel: Resolution
) -> tuple[Model | None, Resolution]:
    """The run's boundary model, if it is wiremill's; and the voxels in one that its net sees."""
    if not settings:
        return None, (1, 1, 1)
    runner = Runner.of("affinities", settings, voxel)
    step = runner.step_for(voxel) if settings.resample else (1, 1, 1)
    return runner.model if isinstance(runner.model, Model) else None, step


def _sources(planner: Planner, settings: SegmentSettings) -> dict[str, Any]:
    main = planner.feeds.get("affinities") or planner.feed("image")
    somata = somata_of(planner, main.box)
    return image_view(planner) | {"somata": somata and somata.digest}


SEGMENT_STEP = Step(
    plan,
    (Watershed, FloodFilling, Draft, Resegmentation, Joining, Agglomeration, Sweep),
    defaults=_defaults,
    optional=(*MASKS, "semantic"),
    sources=_sources,
    ignored=("chunk_size",),
)
