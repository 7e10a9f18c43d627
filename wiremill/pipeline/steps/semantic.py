"""The key `semantic`: label each voxel's compartment."""

from wiremill.engine.planner import net_step
from wiremill.segmentation.semantic_stage import Semantic

SEMANTIC_STEP = net_step(Semantic.plan, Semantic)
