"""Neuroglancer on a run's layers."""
