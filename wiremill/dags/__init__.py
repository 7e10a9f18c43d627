"""The DAGs. Airflow reads `definitions/`, through the bundle in `bundle.py`."""

import pkgutil
from importlib import import_module
from typing import Any


def all_dags() -> dict[str, Any]:
    """All DAGs by their ids, for an Airflow that has a DAG folder of its own."""
    definitions = import_module("wiremill.dags.definitions")
    names = (module.name for module in pkgutil.iter_modules(definitions.__path__))
    return {name: import_module(f"{definitions.__name__}.{name}").dag for name in names}
