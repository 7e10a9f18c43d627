"""From images to affinities, supervoxels and segments, as `docs/reference/segmentation.md` defines them."""
