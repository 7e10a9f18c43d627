"""Run a trained net over an image."""
