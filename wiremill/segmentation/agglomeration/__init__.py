"""From supervoxels to segments, by steps 5 to 8 of docs/reference/segmentation.md."""
