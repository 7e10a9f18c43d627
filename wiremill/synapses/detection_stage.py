"""Cleft detection."""

from wiremill.nets.inference.stage import Inference


class CleftDetection(Inference):
    name = "cleft_detection"
    task = "clefts"
    outputs = ("cleft_probability",)
