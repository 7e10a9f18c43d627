"""Serial-section electron microscopy in, wiring diagram out. Only `__all__` is public."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wiremill.segmentation.in_memory import segment

__all__ = ["segment"]


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line and Airflow's DAG parser start quickly."""
    if name == "segment":
        from wiremill.segmentation.in_memory import segment

        return segment
    raise AttributeError(f"module 'wiremill' has no attribute {name!r}")
