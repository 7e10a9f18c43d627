"""Boundary detection."""

from wiremill.nets.inference.stage import Inference


class Affinities(Inference):
    """Find the boundaries between cells."""

    name = "affinities"
    task = "affinities"
    outputs = ("affinities",)
