"""Which stages each DAG for specs has."""

from wiremill.engine.plan import Plan
from wiremill.engine.stage import Stage
from wiremill.pipeline.stages import STAGES

# Keys of `STAGES`, from the smallest DAG up.
DAG_KEYS = {
    "inference": ("affinities", "report"),
    "segmentation": (
        "segment",
        "segment.threshold",
        "segment.sweep",
        "copies",
        "inputs.truth",
        "report",
    ),
    "reconstruct": tuple(STAGES),
}


def stages_of(dag_id: str) -> list[type[Stage]]:
    return [stage for key in DAG_KEYS[dag_id] for stage in STAGES[key]]


def smallest_dag(plan: Plan) -> str:
    """Even skipped nodes cost the scheduler time, and clutter the UI."""
    needed = {stage.name for stage in plan.stages}
    return next(dag for dag in DAG_KEYS if needed <= {stage.name for stage in stages_of(dag)})
