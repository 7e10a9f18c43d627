"""The Airflow plugin that takes uploads, and serves each run's site to users who may read it."""

import asyncio
from importlib import import_module
from typing import Any, ClassVar

from airflow.plugins_manager import AirflowPlugin

from wiremill.upload.protocol import PREFIX


class _Lazily:
    """A module's web app, imported at its first request, as every Airflow process loads plugins."""

    def __init__(self, module: str) -> None:
        self._module = f"wiremill.operators.{module}"
        self._app: Any = None

    async def __call__(self, *request: Any) -> None:
        if self._app is None:  # in a thread, as the server has heartbeats to answer meanwhile
            self._app = (await asyncio.to_thread(import_module, self._module)).app
        await self._app(*request)


class WiremillPlugin(AirflowPlugin):
    name = "wiremill"
    fastapi_apps: ClassVar = [  # type: ignore[misc]
        {"name": "wiremill uploads", "app": _Lazily("upload_routes"), "url_prefix": PREFIX},
        {"name": "wiremill", "app": _Lazily("web_routes"), "url_prefix": "/wiremill"},
    ]
