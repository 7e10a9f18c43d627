"""Rough alignment: a smooth transform for each section, from matches between thumbnails."""
