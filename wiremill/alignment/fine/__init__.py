"""Displacement fields that follow folds and cracks, after Macrina et al. 2021."""
