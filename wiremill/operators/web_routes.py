"""Each run's report and viewer, inside Airflow's web server."""

from functools import lru_cache
from urllib.parse import quote

from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity
from airflow.api_fastapi.core_api.security import requires_access_dag
from airflow.models.xcom import XComModel
from airflow.utils.session import create_session
from fastapi import Depends, FastAPI, HTTPException, Request, Response

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.operators.run import TICKET_KEY
from wiremill.review.overview import Overview
from wiremill.review.viewer.routes import Site
from wiremill.service.client import FIRST_TASK

app = FastAPI(openapi_url=None)
_MAY_READ = Depends(requires_access_dag("GET", DagAccessEntity.XCOM))


@app.get("/{dag_id}/{run_id}/{path:path}", dependencies=[_MAY_READ])
def serve(dag_id: str, run_id: str, request: Request) -> Response:
    """The site of the folder that a DAG run wrote, for those who may read its XComs."""
    wanted = XComModel.get_many(run_id=run_id, key=TICKET_KEY, task_ids=FIRST_TASK, dag_ids=dag_id)
    with create_session() as session:
        entry = session.scalars(wanted).first()
        output = XComModel.deserialize_value(entry)["spec"]["output"] if entry else ""
    if not (record := output and RunFolder.at(output).record()):
        raise HTTPException(404, "This run has no folder that the web server can read.")
    run = _overview(output, record["started"], record.get("ended"))
    mount = request.scope["root_path"]
    root = f"{request.url.scheme}://{request.url.netloc}{mount}/{dag_id}/{quote(run_id, '')}/"
    return Site(run, root).answer(request)


@lru_cache(maxsize=8)
def _overview(output: str, *version: str | None) -> Overview:
    return Overview(RunFolder.at(output))
