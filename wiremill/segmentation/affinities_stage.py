"""Boundary detection."""

from wiremill.engine.planner import Step
from wiremill.nets.inference.stage import Inference


class Affinities(Inference):
    name = "affinities"
    task = "affinities"
    outputs = ("affinities",)


AFFINITIES = Step(Affinities.plan, Affinities)
