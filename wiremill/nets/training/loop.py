"""The training loop."""

_CHECKPOINT_SECONDS = 60
_WARM_UP, _DECAY = 0.03, 0.7  # the shares of the steps in which the learning rate rises, and falls
