"""The nets' layers and shapes."""
