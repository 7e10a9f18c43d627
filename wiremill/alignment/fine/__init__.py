"""Fine alignment: displacement fields that follow folds and cracks, after Macrina et al. 2021.

Pixels here are those of the layer `rough`, and x, y count from the first pixel of the patch at
hand. Only what is stored, the layer `field` and the residuals, is in full-size pixels.
"""
