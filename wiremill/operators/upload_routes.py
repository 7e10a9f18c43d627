"""The routes for uploads, inside Airflow's API server, and the DAGs that they start.

A run that is under way takes new sections in, so a spec has one of each DAG at most. A sender asks
until it has its check, and that starts anew what a restart of the service has ended.
"""

import os
import uuid
from datetime import UTC, datetime, timedelta
from pathlib import Path

from wiremill.service.airflow_internals import failing_since, is_paused, rival_confs, start_run
from wiremill.service.client import ARRIVALS, RunId
from wiremill.upload.inbox import Inbox
from wiremill.upload.routes import make_app

_CHECKS = "check_uploads"
_REST = timedelta(minutes=1)  # between runs of checks that keep failing


def _start(spec: Path, inbox: Inbox, unchecked: bool) -> list[str]:
    """Start the DAGs that the uploads for `spec` need. Returns notes for the sender."""
    with inbox.locked():
        # One try for each state of the folder, or a run that fails would do so at every question.
        notes = _keep_running(ARRIVALS, f"{inbox.root.stat().st_mtime_ns}-{os.getpid()}", spec)
        if not unchecked:
            return notes
        failed = failing_since(_CHECKS)
        if not failed or failed + _REST < datetime.now(UTC):
            notes += _keep_running(_CHECKS, uuid.uuid4().hex[:12], spec)
    return notes + [f"the DAG {_CHECKS} keeps failing; see its log in Airflow"] * bool(failed)


def _keep_running(dag: str, name: str, spec: Path) -> list[str]:
    """Start a run of `dag` for `spec`, unless one is active or has had this `name`."""
    if (paused := is_paused(dag)) is None:
        return [f"Airflow has not loaded the DAG {dag}"]
    run = RunId(dag, f"upload-{name}")
    served = (Path(str(conf.get("spec"))).expanduser().resolve() for conf in rival_confs(run))
    if spec.resolve() not in served:
        start_run(run, {"spec": str(spec)})
    return [f"the DAG {dag} is paused"] * paused


app = make_app(_start)
