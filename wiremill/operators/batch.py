"""The operator that does the work: one batch of one wave."""

import json
import os
import time
from dataclasses import asdict
from typing import Any

from airflow.sdk import Context, timezone
from airflow.sdk.exceptions import AirflowRescheduleException

from wiremill.engine.workers import batch
from wiremill.engine.workers.resident import Call, address_for
from wiremill.errors import WiremillError
from wiremill.operators.run import PassingError, Run, StoppedError, WiremillOperator
from wiremill.service.slurm_job import JOB_SECONDS

_SIGNAL_SECONDS = 1
_WHOLE_JOB = 0.8  # of its time; starting takes some of it


class RunBatch(WiremillOperator):
    """Have the machine's resident process do the tasks from `span[0]` up to `span[1]`."""

    def __init__(self, *, stage: str, wave: str, span: list[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stage, self.wave, self.span = stage, wave, span
        self._call: Call | None = None
        self._stopped = False

    def work(self, context: Context) -> None:
        run = Run.of(context)
        run.check_may_go_on()
        if JOB_SECONDS in os.environ:
            self._work_in_job(run, float(os.environ[JOB_SECONDS]))
        else:
            self._work(run)

    def _work_in_job(self, run: Run, job_seconds: float) -> None:
        """When a SLURM job ends, its batch goes back to the queue, at the cost of no try."""
        folder = run.ticket.folder
        waves = folder.marks(self.stage, folder.require()["stages"][self.stage])
        marks = next(wave for wave in waves if wave.label == f"{self.stage}/{self.wave}")
        start, left = time.monotonic(), sum(1 for _ in marks.pending(range(*self.span)))
        try:
            self._work(run)
        except (PassingError, StoppedError):
            if not self._stopped:
                time.sleep(_SIGNAL_SECONDS)  # SLURM may have reached the pool before this process
            if not self._stopped:
                raise
            had_whole_job = time.monotonic() - start > _WHOLE_JOB * job_seconds
            if had_whole_job and left == sum(1 for _ in marks.pending(range(*self.span))):
                raise WiremillError(
                    f"no task of {marks.label} ends within a job's time limit; "
                    "give the group more `hours`, or the stage a smaller `chunk_size`"
                ) from None
            self.log.info("The job ends, so the batch goes back to the queue")
            raise AirflowRescheduleException(timezone.utcnow()) from None

    def _work(self, run: Run) -> None:
        order = run.ticket.order(self.stage, self.wave, range(*self.span))
        address = address_for(batch.COMMAND, asdict(run.ticket))
        with run.cluster.busy(), Call.to(address, batch.COMMAND) as self._call:
            answer = self._call.ask(order, run.check_may_go_on, run.ticket.check_seconds)
            if not answer and self._stopped:
                raise StoppedError(f"Airflow stopped a batch of {self.stage}/{self.wave}")
            if not answer:
                raise PassingError(f"a batch of {self.stage}/{self.wave} was killed or crashed")
        self._call = None
        if outcome := json.loads(answer):
            raise (WiremillError if outcome["lasting"] else PassingError)(outcome["error"])

    def on_kill(self) -> None:
        self._stopped = True
        if self._call:
            self._call.kill()
