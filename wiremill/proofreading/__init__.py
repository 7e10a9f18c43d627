"""Correct a segmentation: edits and their journal, the page that makes them, proposed cuts."""
