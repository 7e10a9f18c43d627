"""The tasks that size the cluster before each wave, and give it back after each stage."""

from typing import Any

from airflow.sdk import Context

from wiremill.cluster_mgmt.cluster import Demand
from wiremill.engine.folder.run_folder import can_finish, is_done
from wiremill.engine.marks import Marks
from wiremill.operators.run import Run, WiremillOperator


class SizeWave(WiremillOperator):
    """Check that the earlier waves are whole, get machines, and return the batches as spans."""

    def __init__(self, *, stage: str, wave: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stage, self.wave = stage, wave

    def work(self, context: Context) -> list[list[int]]:
        run = Run.of(context)
        run.check_may_go_on()
        run.lease.renew()
        run.plan.check_unchanged()
        waves = [(stage, wave) for stage in run.plan.stages for wave in stage.waves()]
        names = [(stage.name, wave.name) for stage, wave in waves]
        if (self.stage, self.wave) not in names:  # a wave that this run lacks
            return []
        *earlier, (stage, wave) = waves[: names.index((self.stage, self.wave)) + 1]
        for before in earlier:
            Marks.of(*before).seal()
        marks = Marks.of(stage, wave)
        left = marks.begin()
        demand = Demand(stage.name, stage.slots[wave.name], left, wave.seconds)
        batches = run.cluster.acquire(run.ticket.owner, demand) if left else 0
        return [[span.start, span.stop] for span in marks.cut(left, batches)]


class ReleaseStage(WiremillOperator):
    """Give back the stage's machines, unless it succeeded and the next stage wants them."""

    def __init__(self, *, stage: str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stage = stage

    def work(self, context: Context) -> None:
        run, keep, done = Run.of(context), None, False
        try:
            stages = run.plan.stages
            stage = run.plan.stage(self.stage)
            done = run.lease.held() and can_finish(stage)
            later = (other for other in stages[stages.index(stage) + 1 :] if not is_done(other))
            if done and (following := next(later, None)):
                keep = next(iter(following.slots.values()))
        finally:
            run.cluster.release(run.ticket.owner, self.stage, keep)
        if done:
            run.plan.finish(stage)
            marks = (Marks.of(stage, wave) for wave in stage.waves())
            seconds = round(sum((wave.sealed() or {})["seconds"] for wave in marks))
            text = f"{self.stage} is done, after {seconds:,} s"
            run.tell("stage_done", text, stage=self.stage, seconds=seconds)

    def failed(self, context: Context, message: str) -> None:
        """The run's last task releases everything again, and reports if that fails too."""
