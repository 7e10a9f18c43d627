"""Examples, augmentation, losses and the training loop."""
