"""Give Airflow the DAGs of the installed package."""

from pathlib import Path
from typing import Any

from airflow.dag_processing.bundles.local import LocalDagBundle


class PackageBundle(LocalDagBundle):
    def __init__(self, **kwargs: Any) -> None:
        super().__init__(path=str(Path(__file__).parent / "definitions"), **kwargs)
