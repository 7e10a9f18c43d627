"""Boundary detection."""

from wiremill.nets.inference.stage import Inference


class Affinities(Inference):
    name = "affinities"
    task = "affinities"
    outputs = ("affinities",)
