"""Score a reconstruction against ground truth."""
