"""From images and segments to clefts, their partners and the connectome."""
