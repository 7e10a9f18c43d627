"""Connected components of a thresholded layer, across chunks."""
