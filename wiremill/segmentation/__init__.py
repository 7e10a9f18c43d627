"""From images to affinities, supervoxels and segments, as `docs/segmentation.md` defines them."""
