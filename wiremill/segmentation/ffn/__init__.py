"""Segmentation by a flood-filling network, after Januszewski et al. 2018."""
