"""Speed and memory, as ratios to a peer in one run. Run them on a quiet machine."""
