"""The keys of a spec that its boundary model fills in, where the spec leaves them out."""

from typing import Any

from wiremill.engine.planner import blaming
from wiremill.nets.inference.runner import Runner
from wiremill.nets.models import Model
from wiremill.pipeline import editions
from wiremill.pipeline.inputs import open_inputs
from wiremill.pipeline.spec import Spec
from wiremill.volumes.box import flip


def completed(spec: Spec) -> Spec:
    """`spec` with its edition and its model's settings, so that it means the same to any worker."""
    spec = editions.with_edition(spec)
    if not (settings := editions.with_starters(spec).affinities):
        return spec
    given = spec.inputs.resolution
    voxel = flip(given) if given else open_inputs(spec)["image"].layer.resolution
    with blaming("affinities"):
        runner = Runner.of("affinities", settings, voxel)
        step = runner.step_for(voxel) if settings.resample else (1, 1, 1)
    if not isinstance(model := runner.model, Model):
        return spec
    chosen = dict[str, Any]()
    if model.card.invert and spec.inputs.invert is None:
        chosen["inputs.invert"] = True
    if spec.segment and spec.segment.method != "ffn":
        own = model.card.segment_keys(step)
        chosen |= {f"segment.{key}": own[key] for key in own.keys() - spec.segment.model_fields_set}
    return spec.changed(chosen)
