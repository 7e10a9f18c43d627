"""Serial-section electron microscopy in, wiring diagram out. Only `__all__` is public."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wiremill.segmentation.in_memory import segment
    from wiremill.synapses.query import Connection, Connectome

# onnxruntime reports usage to Microsoft, and keeps an id in the home folder, unless this is set
# before it starts. Its `disable_telemetry_events` comes too late for the id and the first report.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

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
