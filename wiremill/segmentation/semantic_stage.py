"""Semantic labelling."""

from wiremill.engine.planner import Step
from wiremill.nets.inference.stage import Inference


class Semantic(Inference):
    name = "semantic"
    task = "semantic"
    outputs = ("semantic",)


SEMANTIC = Step(Semantic.plan, Semantic)
