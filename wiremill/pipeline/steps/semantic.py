"""The key `semantic`: label each voxel's compartment."""

from wiremill.errors import blaming
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import net_step
from wiremill.segmentation.semantic_stage import Semantic


class SemanticSettings(InferenceSettings):
    """Labelling of soma, axon, dendrite, glia and vessel, for `segment.semantic_constraint`."""


@blaming("semantic")
def plan(planner: Planner, settings: SemanticSettings) -> None:
    planner.add(Semantic.of(planner.output, planner.feeds_for_nets, settings))


SEMANTIC_STEP = net_step(plan, Semantic)
