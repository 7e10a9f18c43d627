"""Serial-section electron microscopy in, wiring diagram out. Only `__all__` is public."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wiremill.segmentation.in_memory import segment
    from wiremill.synapses.query import Connection, Connectome

__all__ = ["Connection", "Connectome", "segment"]
_HOMES = {
    "segment": "wiremill.segmentation.in_memory",
    "Connection": "wiremill.synapses.query",
    "Connectome": "wiremill.synapses.query",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that the command line and Airflow's DAG parser start quickly."""
    if name not in _HOMES:
        raise AttributeError(f"module 'wiremill' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
