"""Semantic labelling."""

from wiremill.nets.inference.stage import Inference


class Semantic(Inference):
    """Label axons, dendrites, somata, glia and vessels."""

    name = "semantic"
    task = "semantic"
    outputs = ("semantic",)
