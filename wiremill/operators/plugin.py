"""The Airflow plugin that serves each run's site, to users who may read the run."""

from typing import Any, ClassVar

from airflow.plugins_manager import AirflowPlugin


class _Lazily:
    """Every Airflow process loads plugins, and only the API server needs this one's imports."""

    async def __call__(self, *request: Any) -> None:
        from wiremill.operators.web_routes import app

        await app(*request)


class WiremillPlugin(AirflowPlugin):
    name = "wiremill"
    fastapi_apps: ClassVar = [{"name": "wiremill", "app": _Lazily(), "url_prefix": "/wiremill"}]  # type: ignore[misc]
