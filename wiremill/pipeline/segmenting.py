"""The stages that make a run's segmentation, by each method."""

from collections.abc import Iterator, Mapping

from wiremill.engine.stage import Feed, Stage
from wiremill.errors import WiremillError
from wiremill.pipeline.copies_stage import Copies
from wiremill.pipeline.inputs import blaming
from wiremill.pipeline.spec import Spec
from wiremill.proofreading.corrections_stage import Corrections
from wiremill.segmentation.agglomeration.agglomeration_stage import Agglomeration, Draft, Sweep
from wiremill.segmentation.annotations import Somata
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.ffn.ffn_input import Flooded
from wiremill.segmentation.ffn.flooding_stage import LINKS, FloodFilling
from wiremill.segmentation.ffn.merge_decisions import Verdicts
from wiremill.segmentation.ffn.resegmentation_stage import VERDICTS, Resegmentation
from wiremill.segmentation.settings import SegmentSettings
from wiremill.segmentation.watershed.watershed_stage import Watershed
from wiremill.volumes.box import flip
from wiremill.volumes.store import Store


def segment_stages(
    spec: Spec, settings: SegmentSettings, output: Store, feeds: Mapping[str, Feed]
) -> Iterator[Stage]:
    chunk, verdicts, flooded = flip(settings.chunk_size), list[Verdicts](), None
    if settings.method != "watershed":
        with blaming("segment.ffn"):
            flooded = Flooded.of(feeds, settings.ffn)
    if flooded and settings.method == "ffn":
        yield (filling := FloodFilling(output, flooded))
        verdicts.append(Verdicts(filling.table(LINKS), filling.grid.chunk))
        edges = Edges(feeds["supervoxels"], None, 1)
    else:
        affinities = feeds["affinities"]
        myelin = settings.myelin_threshold if affinities.layer.channels == 4 else 1
        edges = Edges(affinities, feeds.get("output_mask"), myelin)
        yield Watershed(output, edges, chunk, settings.rules)

    supervoxels, points = feeds["supervoxels"], spec.inputs.somata
    with blaming("inputs.somata"):
        somata = Somata.open(points, supervoxels.box) if points else None
    graph = output, edges, chunk, supervoxels, feeds.get("semantic"), somata
    constraints = settings.size_constraint, settings.semantic_constraint
    if flooded:
        hybrid = settings.hybrid if settings.method == "hybrid" else None
        if hybrid:
            yield Draft(*graph, *constraints, (min(settings.threshold + hybrid.above, 1),))
        layers = feeds["draft"] if hybrid else supervoxels, supervoxels, edges
        rules = settings.threshold, settings.resegmentation, hybrid
        yield (judging := Resegmentation(output, flooded, *layers, *rules))
        verdicts.append(Verdicts(judging.table(VERDICTS), judging.grid.chunk))
    yield Agglomeration(*graph, *constraints, (settings.threshold,), tuple(verdicts))
    if settings.sweep:
        yield Sweep(*graph, *constraints, settings.sweep)
    if wanted := spec.corrections:
        cells = feeds["segmentation"], supervoxels, feeds["semantic"]
        yield Corrections(output, *cells, edges, flip(wanted.chunk_size), wanted.min_gain)
    if places := spec.copies.model_dump(exclude_none=True):
        with blaming("copies"):
            if len(set(places.values())) < len(places):
                raise WiremillError("the two layers need a place each")
            yield Copies.of(output, {url: feeds[name] for name, url in places.items()})
