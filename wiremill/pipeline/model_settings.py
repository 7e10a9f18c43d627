"""The keys of a spec that its models fill in, where the spec leaves them out."""

from collections.abc import Collection
from contextlib import suppress
from functools import cache
from typing import Any

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.planner import blaming
from wiremill.engine.settings import dotted, nested_model
from wiremill.errors import WiremillError
from wiremill.nets.inference.external import SUFFIXES
from wiremill.nets.inference.runner import Runner
from wiremill.nets.models import Model
from wiremill.nets.starters import STARTER
from wiremill.pipeline.inputs import open_layers
from wiremill.pipeline.spec import Spec
from wiremill.segmentation.learned.classifier import open_join_model
from wiremill.volumes.box import Resolution, flip


def with_invert(spec: Spec, redo: Collection[str]) -> Spec:
    """`spec` with `inputs.invert` as its boundary model has it, or as its finished steps had."""
    if spec.inputs.invert is not None:
        return spec
    steps = RunFolder.at(spec.output).steps() if "all" not in redo else {}
    staying = (steps[key] for key in steps.keys() - set(redo) if getattr(spec, key, None))
    invert = any(step["finished"] and step["inputs"].get("inputs.invert") for step in staying)
    with suppress(WiremillError):  # the step that needs the model names its fault
        if spec.affinities and not spec.affinities.model.lower().endswith(SUFFIXES):
            invert = invert or Model.open(spec.affinities.model, "affinities").card.invert
    return spec.changed({"inputs.invert": True}) if invert else spec


def completed(spec: Spec, step: str) -> Spec:
    """`spec` with what its models choose for one step, so that it means the same to any worker."""
    chosen, given = dict[str, Any](), set[str]()
    if step == "segment" and spec.segment and spec.segment.method != "ffn":
        chosen, given = _segment_keys(spec, *_boundary_model(spec)), _given(spec)
    if step == "synapses" and spec.synapses:
        chosen, given = _synapse_keys(spec), spec.synapses.model_fields_set
    changes = {f"{step}.{key}": chosen[key] for key in chosen.keys() - given}
    return spec.changed(changes) if changes else spec


@cache
def starter_defaults() -> dict[str, Any]:
    """The defaults that the starters bring, by dotted key, for an image of their voxel size."""
    card = Model.open(STARTER, "affinities").card
    segment = card.segment_keys((1, 1, 1), card.joins) | {"agglomeration": "learned"}
    synapses = dict(Model.open(STARTER, "clefts").card.synapses or {})
    return dotted({"segment": segment, "synapses": synapses})


def spec_schema() -> dict[str, Any]:
    """The JSON Schema of a run spec, with the defaults that the starters bring."""
    schema = Spec.model_json_schema()
    for path, value in starter_defaults().items():
        step, key = path.split(".")
        model = nested_model(Spec.model_fields[step].annotation)
        assert model
        schema["$defs"][model.__name__]["properties"][key]["default"] = value
    return schema


def _boundary_model(spec: Spec) -> tuple[Model | None, Resolution]:
    """If the run has one of wiremill's own; and how many voxels make one that its net sees."""
    if not (settings := spec.affinities):
        return None, (1, 1, 1)
    voxel = _voxel(spec)
    with blaming("affinities"):
        runner = Runner.of("affinities", settings, voxel)
        step = runner.step_for(voxel) if settings.resample else (1, 1, 1)
    return runner.model if isinstance(runner.model, Model) else None, step


def _segment_keys(spec: Spec, boundary: Model | None, step: Resolution) -> dict[str, Any]:
    """Agglomeration is learned wherever a classifier is at hand, unless the spec says otherwise."""
    settings = spec.segment
    assert settings
    offered = settings.learned.model or (boundary and boundary.card.joins)
    by_default = offered and settings.method == "watershed" and "agglomeration" not in _given(spec)
    if not (by_default or settings.agglomeration == "learned"):
        return boundary.card.segment_keys(step) if boundary else {}
    own = spec.affinities.model if spec.affinities and boundary else None
    name = settings.learned.model or own or STARTER
    with blaming("segment.learned"):
        joins = open_join_model(name, _voxel(spec)).card.joins
    assert joins
    keys = boundary.card.segment_keys(step, joins) if boundary else {"threshold": joins.threshold}
    return keys | {"agglomeration": "learned", "learned.model": name}


@blaming("synapses")
def _synapse_keys(spec: Spec) -> dict[str, Any]:
    """Polyadic sites are not merged by default, as the same pair often meets at several nearby."""
    settings, keys = spec.synapses, dict[str, Any]()
    assert settings
    if not spec.inputs.clefts and not settings.model.lower().endswith(SUFFIXES):
        keys |= dict(Model.open(settings.model, "clefts").card.synapses or {})
    if "polyadic" not in settings.model_fields_set:
        keys["polyadic"] = Model.open(settings.partner_model, "partners").card.polyadic
    return keys | ({"merge_distance": 0} if keys.get("polyadic", settings.polyadic) else {})


def _given(spec: Spec) -> set[str]:
    """The keys under `segment` that the spec has."""
    assert spec.segment
    return spec.segment.model_fields_set | (
        {"learned.model"} if spec.segment.learned.model else set()
    )


def _voxel(spec: Spec) -> Resolution:
    if given := spec.inputs.resolution:
        return flip(given)
    layers = open_layers(spec)
    return (layers.get("image") or layers["affinities"]).resolution
