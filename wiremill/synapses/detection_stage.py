"""Cleft detection."""

from wiremill.nets.inference.stage import Inference


class CleftDetection(Inference):
    """Find the synaptic clefts in the image."""

    name = "cleft_detection"
    task = "clefts"
    outputs = ("cleft_probability",)
