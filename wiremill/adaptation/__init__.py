"""Fit the boundary starter to a user's tissue, from a few painted sections or from none."""
