"""Semantic labelling."""

from wiremill.nets.inference import Inference


class Semantic(Inference):
    name = "semantic"
    task = "semantic"
    outputs = ("semantic",)
