"""Meshes and skeletons of a segmentation."""
