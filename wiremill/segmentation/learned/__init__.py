"""Learned agglomeration: a classifier decides the joins that mean affinity leaves open."""
