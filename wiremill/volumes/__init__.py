"""Geometry and storage. Arrays and triples are z, y, x; this package alone converts to x, y, z."""
