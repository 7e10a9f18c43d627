"""One module holds all that a new release of Airflow may change without notice."""

import ast
import re
from pathlib import Path

import wiremill

PACKAGE = Path(wiremill.__file__).parent
PUBLIC = {
    "airflow.__main__",
    "airflow.api_fastapi.auth.managers.models.resource_details",
    "airflow.api_fastapi.core_api.security",
    "airflow.dag_processing.bundles.local",
    "airflow.executors.local_executor",
    "airflow.plugins_manager",
    "airflow.sdk",
    "airflow.sdk.configuration",
    "airflow.sdk.exceptions",
    "airflow.sdk.log",
}


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:
                whole = f"{node.module}.{alias.name}"
                yield whole if whole in PUBLIC else node.module


def is_internal(module):
    is_public = module in PUBLIC or module.startswith("airflow.providers.")
    return module.partition(".")[0] in ("airflow", "sqlalchemy") and not is_public


def test_other_modules_keep_to_airflows_public_interface():
    mention = re.compile("airflow|sqlalchemy").search  # parsing every file would take seconds
    suspects = (file for file in PACKAGE.rglob("*.py") if mention(file.read_text()))
    files = [file for file in suspects if any(map(is_internal, imported_modules(file)))]
    assert files == [PACKAGE / "service/airflow_internals.py"]
