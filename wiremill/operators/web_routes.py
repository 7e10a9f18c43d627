"""Each run's report and viewer, inside Airflow's web server."""

from functools import lru_cache

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import requires_access_dag
from fastapi import Depends, FastAPI, HTTPException, Response
from starlette.routing import Mount
from starlette.types import Receive, Scope, Send

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.operators.run import TICKET_KEY
from wiremill.review.overview import Overview
from wiremill.review.viewer.routes import viewer_app
from wiremill.service.airflow_internals import read_xcom
from wiremill.service.client import FIRST_TASK, RunId

app = FastAPI(openapi_url=None)
_MAY_READ = Depends(requires_access_dag("GET", DagAccessEntity.XCOM))


@app.get("/{dag_id}/{run_id}/{path:path}", dependencies=[_MAY_READ])
def serve(dag_id: str, run_id: str) -> Response:
    """Pass a request on to the viewer of the folder that this run of a DAG writes."""
    ticket = read_xcom(RunId(dag_id, run_id), FIRST_TASK, TICKET_KEY)
    output = ticket["spec"]["output"] if ticket else ""
    if not (record := output and RunFolder.at(output).record()):
        raise HTTPException(404, "This run has no folder that the web server can read.")
    return _HandOver(_viewer_of(output, record["started"], record.get("ended")))


@lru_cache(maxsize=8)
def _viewer_of(output: str, *version: str | None) -> Mount:
    """The viewer of a run's folder, made again when its `version` changes."""
    return Mount("/{dag_id}/{run_id}", viewer_app(Overview(RunFolder.at(output))))


class _HandOver(Response):
    """A response that another app gives. A mount in FastAPI would skip the check of access."""

    def __init__(self, mount: Mount) -> None:
        super().__init__()
        self._mount = mount

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._mount(scope, receive, send)
