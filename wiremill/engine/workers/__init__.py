"""The processes that run tasks, and the GPUs that they take."""
