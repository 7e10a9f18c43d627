"""Tiles as a microscope or another tool lists them."""
