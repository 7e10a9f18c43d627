"""Turn a spec into a plan."""

from collections.abc import Iterator, Mapping
from typing import Any

from wiremill.engine.folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.settings import validate
from wiremill.engine.stage import Feed, Stage
from wiremill.errors import WiremillError
from wiremill.nets.models import Model
from wiremill.pipeline.inputs import blaming, open_inputs
from wiremill.pipeline.spec import Spec
from wiremill.review.scoring import Score
from wiremill.segmentation.affinities import Affinities
from wiremill.segmentation.agglomeration_stage import Agglomeration, Sweep
from wiremill.segmentation.annotations import Somata
from wiremill.segmentation.edges import Edges
from wiremill.segmentation.settings import SegmentSettings
from wiremill.segmentation.watershed_stage import Watershed
from wiremill.synapses.clefts_stage import Clefts
from wiremill.synapses.detection import CleftDetection
from wiremill.synapses.settings import SynapseSettings
from wiremill.synapses.synapses_stage import Synapses
from wiremill.volumes.box import flip
from wiremill.volumes.store import Store

# Every stage in running order, under the spec key that asks for it.
STAGES: dict[str, tuple[type[Stage], ...]] = {
    "affinities": (Affinities,),
    "segment": (Watershed, Agglomeration, Sweep),
    "synapses": (CleftDetection, Clefts, Synapses),
    "inputs.truth": (Score,),
}
MAX_TASKS = 10**9


def make_plan(spec: Spec) -> Plan:
    """Reads only metadata, and costs the same for any size of volume."""
    output, feeds, stages = Store(spec.output), dict[str, Feed](), list[Stage]()
    feeds |= open_inputs(spec)
    for stage in _stages(spec, output, feeds):
        stages.append(stage)
        for layer in stage.layers():
            feeds[layer.store.url.removeprefix(f"{output.url}/")] = stage.feed(layer)
        if (tasks := max(wave.count for wave in stage.waves())) > MAX_TASKS:
            raise WiremillError(f"{stage.name} would have {tasks:,} tasks; choose larger chunks")
    return Plan(RunFolder(output), tuple(stages), spec.resolved())


def plan_resolved(keys: Mapping[str, Any]) -> Plan:
    """The plan of a spec that `Spec.resolved` gave, as workers receive it."""
    return make_plan(validate(Spec, keys, None))


def _stages(spec: Spec, output: Store, feeds: Mapping[str, Feed]) -> Iterator[Stage]:
    """`feeds` gains each stage's layers, by name, before the next stage is made."""
    if spec.affinities:
        with blaming("affinities"):
            yield Affinities.of(output, feeds["image"], spec.affinities)
    if spec.segment:
        yield from _segment(spec.segment, spec.inputs.somata, output, feeds)
    if spec.synapses:
        yield from _synapses(spec.synapses, output, feeds)
    if "truth" in feeds and "segmentation" in feeds:
        sweep = spec.segment.sweep if spec.segment else ()
        names = ("segmentation", *(f"sweep/{threshold}" for threshold in sweep))
        yield Score(output, feeds["truth"], tuple(feeds[name] for name in names), sweep)


def _segment(
    settings: SegmentSettings, points: str | None, output: Store, feeds: Mapping[str, Feed]
) -> Iterator[Stage]:
    affinities = feeds["affinities"]
    myelin = settings.myelin_threshold if affinities.layer.channels == 4 else 1
    octree = output, Edges(affinities, feeds.get("output_mask"), myelin), flip(settings.chunk_size)
    yield Watershed(*octree, settings.rules)

    with blaming("inputs.somata"):
        somata = Somata.open(points, affinities.box) if points else None
    graph = feeds["supervoxels"], feeds.get("semantic"), somata
    constraints = settings.size_constraint, settings.semantic_constraint
    yield Agglomeration(*octree, *graph, *constraints, (settings.threshold,))
    if settings.sweep:
        yield Sweep(*octree, *graph, *constraints, settings.sweep)


def _synapses(
    settings: SynapseSettings, output: Store, feeds: Mapping[str, Feed]
) -> Iterator[Stage]:
    image, chunk = feeds["image"], flip(settings.chunk_size)
    with blaming("synapses"):
        model = Model.open(settings.partner_model, "partners")
        model.check_fits(image.layer.resolution)
        if "clefts" not in feeds:
            yield CleftDetection.of(output, image, settings)
    source = feeds.get("clefts") or feeds["cleft_probability"]
    yield Clefts(output, source, chunk, settings.threshold, settings.min_volume)
    layers = image, feeds["segmentation"], feeds["clefts"]
    yield Synapses(output, *layers, model, chunk, settings.precision)
