"""One module for each key of the spec, which plans that step's stages."""
