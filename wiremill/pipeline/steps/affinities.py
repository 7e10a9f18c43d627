"""The key `affinities`: detect boundaries, and check that the model suits the image."""

import numpy as np

from wiremill.errors import blaming
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import net_step
from wiremill.segmentation.affinities_stage import Affinities
from wiremill.segmentation.model_check_stage import ModelCheck
from wiremill.volumes.box import describe


class AffinitySettings(InferenceSettings):
    """Boundary detection."""


def plan(planner: Planner, settings: InferenceSettings) -> None:
    with blaming("affinities"):
        stage = planner.add(Affinities.of(planner.output, planner.feeds_for_nets, settings))
    voxel = describe(np.multiply(stage.image.layer.resolution, stage.step).round(2).tolist())
    seen = f"the {'inverted ' if stage.image.inverted else ''}image at {voxel} nm"
    planner.notes.append(f"Boundaries come from {stage.runner.describe()}, which sees {seen}.")
    if check := ModelCheck.of(stage):
        planner.add(check)


AFFINITIES_STEP = net_step(plan, Affinities, ModelCheck)
