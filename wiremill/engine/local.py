"""Run a plan on this machine, without Airflow."""

import time
import uuid
from collections.abc import Callable
from contextlib import suppress

from wiremill.engine.lease import Lease, identify
from wiremill.engine.plan import Plan
from wiremill.engine.workers.pool import Job, Pool
from wiremill.errors import WiremillError, summarise


def run_locally(
    plan: Plan,
    workers: int | None = None,
    hours: float | None = None,
    on_open: Callable[[str], None] = lambda run: None,
) -> None:
    """Run the waves of `plan` in turn, in a pool of `workers` processes, for at most `hours`.

    `on_open` is given the run's name once the run holds its folder.
    """
    deadline = time.monotonic() + (hours or float("inf")) * 3600

    def check_time() -> None:
        if time.monotonic() > deadline:
            raise WiremillError(f"the run passed its limit of {hours:g} hours")

    lease = Lease(plan.folder.leases, f"local-{uuid.uuid4().hex[:8]}", identify())
    plan.open(lease)
    try:
        on_open(lease.owner)
        # The caller shows the devices, from the folder.
        with lease.renewed(), Pool(workers, log=lambda line: None) as pool:
            for stage in plan.stages:
                for wave in stage.waves():
                    job = Job.of(stage, wave, lease)
                    if job.marks.begin():
                        pool.run(job, range(wave.count), check_time)
                    job.marks.seal()
                plan.finish(stage)
        plan.folder.close()
    except BaseException as error:
        with suppress(OSError):
            if not lease.rivals():
                interrupted = isinstance(error, KeyboardInterrupt)
                plan.folder.close("interrupted" if interrupted else summarise(error))
        raise
    finally:
        lease.release()
