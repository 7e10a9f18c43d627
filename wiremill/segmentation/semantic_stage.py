"""Semantic labelling."""

from wiremill.engine.planner import net_step
from wiremill.nets.inference.stage import Inference


class Semantic(Inference):
    name = "semantic"
    task = "semantic"
    outputs = ("semantic",)


SEMANTIC = net_step(Semantic.plan, Semantic)
