"""The sensor that waits for new sections."""

from pathlib import Path

from airflow.sdk import BaseSensorOperator, Context
from airflow.sdk.exceptions import AirflowFailException

from wiremill.engine.lease import live_claims
from wiremill.engine.settings import validate
from wiremill.errors import WiremillError
from wiremill.pipeline.spec import Spec
from wiremill.pipeline.spec_files import read_one_spec
from wiremill.pipeline.stages import make_plan


class AwaitSections(BaseSensorOperator):
    """Done when the spec has work to do. It waits for tiles that are still on their way."""

    def poke(self, context: Context) -> bool:
        path = Path(context["params"]["spec"] or "").expanduser()
        try:
            spec = validate(Spec, read_one_spec(path), path.parent) if path.is_absolute() else None
            if not (spec and spec.stitch):
                raise WiremillError("spec must be the absolute path of a spec with `stitch`")
        except WiremillError as error:
            raise AirflowFailException(str(error)) from None
        try:
            plan = make_plan(spec)
        except WiremillError as error:
            self.log.warning("Not yet: %s", error)
            return False
        return not live_claims(plan.folder.leases) and not plan.is_done()
