"""Synthetic neuropil with its ground truth, for the demo, training and tests."""
