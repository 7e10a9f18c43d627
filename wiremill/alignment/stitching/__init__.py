"""From a section's tiles to one picture, after Mahalingam et al. 2021."""
