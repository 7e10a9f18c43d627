"""Runs whose classifier joins at random, in tiny blocks, so that every path is taken."""

import numpy as np

from tests.helpers import make_layer
from wiremill.segmentation.learned import features, joining_stage
from wiremill.segmentation.learned.classifier import STEPS, Classifier

RULES = {"high": 1.0, "min_size": 4, "dust_size": 3, "agglomeration": "learned"}


def judge_at_random(monkeypatch, block=(4, 8, 8)):
    def opinion(_, rows):
        return np.rint((rows.astype(float).sum(1) * 977 % 1) ** 8 * STEPS) / STEPS

    monkeypatch.setattr(Classifier, "__call__", opinion)
    monkeypatch.setattr(joining_stage, "_BLOCK", block)
    monkeypatch.setattr(joining_stage, "_MARGIN", 50)
    monkeypatch.setattr(features, "_LEAST_GAP", 0)


def any_image(folder, shape, corner=(0, 0, 0)):
    image = np.random.default_rng(0).integers(1, 256, shape, np.uint8)
    return make_layer(folder / "image", image, corner)
