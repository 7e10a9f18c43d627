"""From affinities to supervoxels."""
