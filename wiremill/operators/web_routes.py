"""Each run's report and viewer, inside Airflow's web server."""

from functools import lru_cache
from urllib.parse import quote

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import requires_access_dag
from fastapi import Depends, FastAPI, HTTPException, Request, Response

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.operators.run import TICKET_KEY
from wiremill.review.overview import Overview
from wiremill.review.viewer.routes import Site
from wiremill.service.airflow_internals import read_xcom
from wiremill.service.client import FIRST_TASK, RunId

app = FastAPI(openapi_url=None)
_MAY_READ = Depends(requires_access_dag("GET", DagAccessEntity.XCOM))


@app.get("/{dag_id}/{run_id}/{path:path}", dependencies=[_MAY_READ])
def serve(dag_id: str, run_id: str, request: Request) -> Response:
    """The site of the folder that a DAG run wrote, for those who may read its XComs."""
    ticket = read_xcom(RunId(dag_id, run_id), FIRST_TASK, TICKET_KEY)
    output = ticket["spec"]["output"] if ticket else ""
    if not (record := output and RunFolder.at(output).record()):
        raise HTTPException(404, "This run has no folder that the web server can read.")
    run = _overview(output, record["started"], record.get("ended"))
    mount = request.scope["root_path"]
    root = f"{request.url.scheme}://{request.url.netloc}{mount}/{dag_id}/{quote(run_id, '')}/"
    return Site(run, root).answer(request)


@lru_cache(maxsize=8)
def _overview(output: str, *version: str | None) -> Overview:
    return Overview(RunFolder.at(output))
