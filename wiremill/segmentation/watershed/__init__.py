"""From affinities to supervoxels, by steps 1 to 4 of docs/reference/segmentation.md."""
