"""Which stages each DAG for specs has."""

from wiremill.engine.plan import Plan
from wiremill.engine.stage import Stage
from wiremill.pipeline.planning import STAGES
from wiremill.pipeline.spec import STAGE_KEYS, STEPS

# The names of their stages, from the smallest DAG up.
_DAGS = {
    "inference": {"affinities", "model_check", "report"},
    "segmentation": {"watershed", "agglomeration", "sweep", "copies", "score", "report"},
    "reconstruct": {stage.name for stage in STAGES},
}


def stages_of(dag_id: str) -> list[type[Stage]]:
    return [stage for stage in STAGES if stage.name in _DAGS[dag_id]]


def keys_of(dag_id: str) -> list[str]:
    """The spec's keys that ask for one of its stages."""
    return [key for key in STAGE_KEYS if set(STEPS[key].stages) & set(stages_of(dag_id))]


def smallest_dag(plan: Plan) -> str:
    """The id of the smallest DAG that can run `plan`. Even skipped nodes cost time and room."""
    needed = {stage.name for stage in plan.stages}
    return next(dag for dag, stages in _DAGS.items() if needed <= stages)
