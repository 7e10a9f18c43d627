"""The key `semantic`: label each voxel's compartment."""

from wiremill.errors import blaming
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import net_step
from wiremill.segmentation.semantic_stage import Semantic
from wiremill.segmentation.settings import SemanticSettings


@blaming("semantic")
def plan(planner: Planner, settings: SemanticSettings) -> None:
    planner.add(Semantic.of(planner.output, planner.feeds_for_nets, settings))


SEMANTIC_STEP = net_step(plan, Semantic)
