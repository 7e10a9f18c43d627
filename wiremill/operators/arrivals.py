"""The tasks that wait for new sections, and check those that were uploaded."""

import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from airflow.providers.standard.operators.trigger_dagrun import TriggerDagRunOperator
from airflow.sdk import BaseOperator, BaseSensorOperator, Context, PokeReturnValue
from airflow.sdk.exceptions import AirflowFailException

from wiremill.alignment.tiles.listing import lists_version, read_sections
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.engine.lease import live_claims
from wiremill.engine.plan import Plan
from wiremill.engine.workers import kill_with_parent
from wiremill.errors import WiremillError
from wiremill.pipeline.planning import REDO, make_plan
from wiremill.pipeline.refusal import RefusedError
from wiremill.pipeline.spec import Spec
from wiremill.upload.inbox import Inbox, read_stitching_spec
from wiremill.volumes.store import Store


def _path(context: Context) -> Path:
    return Path(context["params"]["spec"] or "").expanduser()


def _spec(context: Context) -> Spec:
    try:
        return read_stitching_spec(_path(context))
    except WiremillError as error:
        raise AirflowFailException(str(error)) from None


def _plan(spec: Spec) -> Plan:
    """The spec's plan. It may replace the montages of re-imaged sections, and no other result."""
    try:
        return make_plan(spec)
    except RefusedError as refusal:
        if refusal.differences != {"stitch": ["inputs.tiles"]} or not _lists_every_section(spec):
            raise
    return make_plan(spec, redo=["stitch"])


def _lists_every_section(spec: Spec) -> bool:
    """Whether each section that the run has stitched is still listed."""
    stitched = TileSet.saved(True, Store(spec.output)).entries
    listed = (section.z for section in read_sections(str(spec.inputs.tiles), images=False))
    return set(stitched).issubset(listed)


def _tell_senders(spec: Spec, hindrance: str | None) -> None:
    with suppress(WiremillError, OSError):  # tiles may come in other ways, or to a full disk
        if (inbox := Inbox.of(spec)).has_takes:
            inbox.tell_hindrance(hindrance)


class AwaitSections(BaseSensorOperator):
    """Wait until the spec has work to do, and no listed tile is still on its way."""

    def poke(self, context: Context) -> PokeReturnValue | bool:
        spec = _spec(context)
        try:
            version, plan = lists_version(str(spec.inputs.tiles)), _plan(spec)
        except WiremillError as error:
            self.log.warning("Not yet: %s", error)
            _tell_senders(spec, str(error))
            return False
        _tell_senders(spec, None)
        context["ti"].xcom_push(REDO, ",".join(plan.request[REDO]))
        return PokeReturnValue(not live_claims(plan.folder.leases) and not plan.is_done(), version)


class WatchAgain(TriggerDagRunOperator):
    """Start the next watch; after a failed run, only if a tile list came that may mend it."""

    def execute(self, context: Context) -> None:
        task = context["ti"]
        states = task.get_task_states(self.dag_id, task_ids=["stitch"], run_ids=[task.run_id])
        if states[task.run_id]["stitch"] != "success":
            before = task.xcom_pull("wait")
            if not before or before == lists_version(str(_spec(context).inputs.tiles)):
                raise AirflowFailException("the watch ends, as an earlier task of it has failed")
        super().execute(context)


class CheckUploads(BaseOperator):
    """Check uploaded sections, in a child that ends with the task, as a task can start no pool."""

    def execute(self, context: Context) -> None:
        check = sys.executable, "-m", "wiremill.upload.checks", str(_path(context))
        command = *kill_with_parent.COMMAND, *check
        with subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0) as child:
            if child.wait():
                raise AirflowFailException(f"the checks ended with status {child.returncode}")
