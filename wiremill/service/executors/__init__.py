"""The executors of the embedded service and of a login node, and the latter's queue and worker."""
