"""Boundary detection."""

import numpy as np

from wiremill.engine.planner import Planner, Step, blaming
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.inference.stage import Inference
from wiremill.segmentation.model_check_stage import ModelCheck
from wiremill.volumes.box import describe

_CHECKED_FROM = 2  # the edition; a finished folder of an earlier one must have nothing to do


class Affinities(Inference):
    name = "affinities"
    task = "affinities"
    outputs = ("affinities",)


def plan_affinities(planner: Planner, settings: InferenceSettings) -> None:
    with blaming("affinities"):
        stage = planner.add(Affinities.of(planner.output, planner.feeds_for_nets, settings))
    voxel = describe(np.multiply(stage.image.layer.resolution, stage.step).round(2).tolist())
    seen = f"the {'inverted ' if stage.image.inverted else ''}image at {voxel} nm"
    planner.notes.append(f"Boundaries come from {stage.runner.describe()}, which sees {seen}.")
    if planner.edition >= _CHECKED_FROM and (check := ModelCheck.of(stage)):
        planner.add(check)


AFFINITIES = Step(plan_affinities, Affinities, ModelCheck)
