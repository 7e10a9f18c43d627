"""The task at which a run waits for a person."""

import re
from typing import Any, cast

from airflow.providers.standard.operators.hitl import HITLOperator
from airflow.sdk import Context

from wiremill.alignment.inspection_stage import Inspection
from wiremill.operators.run import Run

APPROVE = "Approve"
_SHOWN = 50


class Approve(HITLOperator):
    """Ask about the sections that failed their checks, if any. Unapproved, their stage fails."""

    def __init__(self, *, stage: str, **kwargs: Any) -> None:
        subject = "Go on with the sections that failed their checks?"
        super().__init__(subject=subject, options=[APPROVE, "Reject"], **kwargs)
        self.stage = stage

    def execute(self, context: Context) -> None:
        run = Run.of(context)
        if lines := self._inspection(run).question():
            # The body is Markdown, and names come from users.
            plain = (re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", line) for line in lines[:_SHOWN])
            self.body = "\n".join(f"- {line}" for line in plain)
            if len(lines) > _SHOWN:
                self.body += f"\n- and {len(lines) - _SHOWN:,} more, which the JSON summary lists"
            # The stage before this one has kept its machines for it, and they would wait too.
            run.cluster.release(run.ticket.owner)
            named = (re.match(r"section (-?\d+):", line) for line in lines)
            sections = sorted({int(match[1]) for match in named if match})
            text = f"waits for approval: {lines[0]}"
            run.tell("waiting", text, problems=lines[:_SHOWN], sections=sections)
            super().execute(context)

    def execute_complete(self, context: Context, event: dict[str, Any]) -> None:
        if event.get("chosen_options") == [APPROVE]:
            self._inspection(Run.of(context)).approve()

    def _inspection(self, run: Run) -> Inspection:
        return cast(Inspection, run.plan.stage(self.stage))
