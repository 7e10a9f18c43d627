"""Semantic labelling."""

from wiremill.nets.inference.stage import Inference


class Semantic(Inference):
    name = "semantic"
    task = "semantic"
    outputs = ("semantic",)
