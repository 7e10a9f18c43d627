"""From images to affinities, supervoxels and segments."""
