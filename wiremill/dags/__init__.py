"""The DAGs. Airflow reads `pages/`, through the bundle in `bundle.py`."""

import pkgutil
from importlib import import_module
from typing import Any


def all_dags() -> dict[str, Any]:
    """By their ids, for an Airflow that has a DAG folder of its own."""
    pages = import_module("wiremill.dags.pages")
    names = (module.name for module in pkgutil.iter_modules(pages.__path__))
    return {name: import_module(f"{pages.__name__}.{name}").dag for name in names}
