"""Turn a spec into a plan."""

from collections.abc import Iterator, Mapping
from typing import Any

from wiremill.alignment.fine.defects_stage import Defects
from wiremill.alignment.fine.fine_stage import FineAlignment
from wiremill.alignment.fine.masks_stage import Masks
from wiremill.alignment.inspection import AlignmentInspection, MontageInspection
from wiremill.alignment.render_stage import Aligned, GivenDefects, Rough, Stitched
from wiremill.alignment.rough.rough_stage import RoughAlignment
from wiremill.alignment.stitching.lens_stage import Lens
from wiremill.alignment.stitching.montage_stage import Montages
from wiremill.alignment.stored import DEFECTS, FIELD, MISALIGNMENT, ROUGH
from wiremill.engine.folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.settings import validate
from wiremill.engine.stage import Feed, Stage, Table
from wiremill.errors import WiremillError
from wiremill.nets.inference.cleft_window import Attention
from wiremill.pipeline.alignment_stages import alignment_stages
from wiremill.pipeline.copies_stage import Copies
from wiremill.pipeline.editing import edit_stages
from wiremill.pipeline.inputs import blaming, check_covered, open_inputs
from wiremill.pipeline.pyramids_stage import Pyramids
from wiremill.pipeline.segmenting import segment_stages
from wiremill.pipeline.spec import Spec
from wiremill.proofreading.corrections_stage import Corrections
from wiremill.proofreading.edit_stage import Editing
from wiremill.review.evaluation.scoring import Listed, Score
from wiremill.review.report.report_stage import Report
from wiremill.segmentation.affinities_stage import Affinities
from wiremill.segmentation.agglomeration.agglomeration_stage import Agglomeration, Draft, Sweep
from wiremill.segmentation.ffn.flooding_stage import FloodFilling
from wiremill.segmentation.ffn.resegmentation_stage import Resegmentation
from wiremill.segmentation.segment_list_stage import SEGMENTS, SegmentList
from wiremill.segmentation.semantic_stage import Semantic
from wiremill.segmentation.watershed.watershed_stage import Watershed
from wiremill.shapes.meshes_stage import Meshes
from wiremill.shapes.skeletons_stage import Skeletons
from wiremill.synapses.components_stage import Clefts, Components
from wiremill.synapses.connectome_stage import ConnectomeStage
from wiremill.synapses.detection_stage import CleftDetection
from wiremill.synapses.partners_stage import Partners
from wiremill.synapses.settings import CHUNK, SynapseSettings
from wiremill.synapses.table import ASSIGNMENTS, SYNAPSES
from wiremill.volumes.box import flip
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

# Every stage in running order, under the spec key that asks for it.
STAGES: dict[str, tuple[type[Stage], ...]] = {
    "stitch": (Lens, Montages, MontageInspection, Stitched),
    "align": (
        RoughAlignment,
        AlignmentInspection,
        Rough,
        GivenDefects,
        Defects,
        FineAlignment,
        Aligned,
        Masks,
    ),
    "affinities": (Affinities,),
    "semantic": (Semantic,),
    "segment": (Watershed,),
    "segment.method": (FloodFilling, Draft, Resegmentation),
    "segment.threshold": (Agglomeration,),
    "segment.sweep": (Sweep,),
    "corrections": (Corrections,),
    "copies": (Copies,),
    "edit": (Editing,),
    "inputs.segmentation": (SegmentList,),
    "synapses": (CleftDetection, Clefts, Partners, ConnectomeStage),
    "components": (Components,),
    "pyramids": (Pyramids,),
    "meshes": (Meshes,),
    "skeletons": (Skeletons,),
    "inputs.truth": (Score,),
    "report": (Report,),
}
MAX_TASKS = 10**9


def make_plan(spec: Spec, opened: bool = False) -> Plan:
    """Reads only metadata. `opened`: the plan is that of a run which already has its folder."""
    output, feeds, stages = Store(spec.output), open_inputs(spec), list[Stage]()
    for stage in _stages(spec, output, feeds, stages, opened):
        if not (waves := stage.waves()):
            continue
        stages.append(stage)
        for layer in stage.layers() if stage.owned() else ():
            feeds[layer.store.url.removeprefix(f"{output.url}/")] = stage.feed(layer)
        if (tasks := max(wave.count for wave in waves)) > MAX_TASKS:
            raise WiremillError(f"{stage.name} would have {tasks:,} tasks; choose larger chunks")
    if not stages:
        raise WiremillError("nothing to run: the volume is too small to need a pyramid")
    if spec.report:
        after = tuple((stage.name, stage.fingerprint) for stage in stages)
        stages.append(Report(output, after, any(SEGMENTS in stage.outputs for stage in stages)))
    return Plan(RunFolder(output), tuple(stages), spec.resolved())


def plan_resolved(keys: Mapping[str, Any], opened: bool = False) -> Plan:
    """The plan of a spec that `Spec.resolved` gave, as workers receive it."""
    return make_plan(validate(Spec, keys, None), opened)


def _stages(
    spec: Spec, output: Store, feeds: dict[str, Feed], earlier: list[Stage], opened: bool
) -> Iterator[Stage]:
    """Before the next stage is made, `feeds` gains each one's layers and `earlier` the stage."""
    if DEFECTS in feeds:  # the run's own layer of that name is in the rough frame
        feeds["given_defects"] = feeds.pop(DEFECTS)
    if spec.stitch or spec.align:
        yield from alignment_stages(spec, output, feeds, opened)
        if image := feeds.get("aligned") or feeds.get("stitched"):
            feeds["image"] = image
            check_covered(feeds, image)
            if MISALIGNMENT in feeds or spec.runs_nets:
                given = feeds.get("input_mask"), feeds.get("output_mask")
                yield Masks(output, image, given, feeds.get(MISALIGNMENT))
    for kind, settings in ((Affinities, spec.affinities), (Semantic, spec.semantic)):
        if settings:
            with blaming(kind.name):
                yield kind.of(output, feeds, settings)
    if spec.segment:
        yield from segment_stages(spec, spec.segment, output, feeds)
    if spec.edit:
        with blaming("edit"):
            yield from edit_stages(spec.edit, output)
    if spec.copies_segmentation:
        yield SegmentList(output, feeds["segmentation"])
    if spec.synapses:
        yield from _synapses(spec.synapses, output, feeds)
    if wanted := spec.components:
        rules = flip(wanted.chunk_size), wanted.threshold, wanted.min_volume
        yield Components(output, feeds["probability"], *rules)
    if spec.pyramids:
        yield from _pyramids(output, feeds)
    if spec.meshes:
        chunk = flip(spec.meshes.chunk_size)
        yield Meshes(output, feeds["segmentation"], chunk, spec.meshes.max_error)
    if spec.skeletons:
        chunk = flip(spec.skeletons.chunk_size)
        yield Skeletons(output, feeds["segmentation"], chunk, spec.skeletons)
    if "truth" in feeds and "segmentation" in feeds:
        yield _score(spec, output, feeds, earlier)


def _synapses(
    settings: SynapseSettings, output: Store, feeds: Mapping[str, Feed]
) -> Iterator[Stage]:
    image, chunk = feeds["image"], flip(settings.chunk_size or CHUNK)
    fit = image.layer.resolution if settings.resample else None, settings.precision
    with blaming("synapses"):
        nets = [Attention.of(settings.partner_model, "partners", *fit)]
        nets += [Attention.of(settings.sign_model, "signs", *fit)] if settings.sign_model else []
        if "clefts" not in feeds:
            yield CleftDetection.of(output, feeds, settings)
    source = feeds.get("clefts") or feeds["cleft_probability"]
    yield Clefts(output, source, chunk, settings.threshold, settings.min_volume)
    partners = Partners(
        output,
        image,
        feeds.get("input_mask"),
        feeds["segmentation"],
        feeds.get("supervoxels") or _supervoxels_of(feeds["segmentation"]),
        feeds.get("semantic"),
        feeds["clefts"],
        nets[0],
        nets[1] if settings.sign_model else None,
        chunk,
    )
    yield partners
    rules = settings.merge_distance, settings.autapses, settings.orient
    yield ConnectomeStage(output, feeds["segmentation"], partners.table(ASSIGNMENTS), None, *rules)


def _supervoxels_of(segmentation: Feed) -> Feed | None:
    """Those of the run that made a given segmentation, so that synapses can follow its edits."""
    store, name = Store.holding(segmentation.layer.store.url)
    folder = RunFolder(store)
    if segmentation.maker or name != "segmentation" or not folder.record():
        return None
    made = folder.feed("supervoxels", "segment") if folder.has("supervoxels") else None
    return made if made and made.layer.resolution == segmentation.layer.resolution else None


def _pyramids(output: Store, feeds: Mapping[str, Feed]) -> Iterator[Stage]:
    coarse = (ROUGH, DEFECTS, FIELD, MISALIGNMENT, "draft", *Masks.outputs)
    made = (feed for name, feed in feeds.items() if feed.maker and name not in coarse)
    own = tuple(dict.fromkeys(made))
    own += tuple(
        f for f in feeds.values() if not f.maker and f.layer.store == output / "segmentation"
    )
    image = feeds.get("image")
    if image and (image.maker or len(Layer.open_scales(image.layer.store.url)) > 1):
        image = None
    if own or image:
        yield Pyramids(output, own, image)


def _score(spec: Spec, output: Store, feeds: Mapping[str, Feed], earlier: list[Stage]) -> Score:
    sweep = spec.segment.sweep if spec.segment else ()
    names = ("segmentation", *(f"sweep/{threshold}" for threshold in sweep))
    with blaming("inputs"):
        listed = Listed.open(spec.inputs.true_synapses, spec.inputs.true_skeletons)
    found = [stage.table(SYNAPSES) for stage in earlier if SYNAPSES in stage.outputs]
    synapses: Table | None = found[0] if found and listed.synapses else None
    return Score(output, feeds["truth"], listed, tuple(feeds[n] for n in names), sweep, synapses)
