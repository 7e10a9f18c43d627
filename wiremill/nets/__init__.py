"""Convolutional nets: architecture, model files, training and chunked inference."""
