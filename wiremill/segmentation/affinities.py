"""Boundary detection."""

from wiremill.nets.inference import Inference


class Affinities(Inference):
    name = "affinities"
    task = "affinities"
    outputs = ("affinities",)
