"""A stage whose tasks do nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Stage, Wave
from wiremill.volumes.store import Store


@dataclass(frozen=True, kw_only=True)
class Idle(Stage):
    name = "idle"
    outputs = ()
    slots: ClassVar = {"nothing": "cpu"}

    count: int

    def waves(self) -> list[Wave]:
        return [Wave("nothing", self.count, self.rest, 1, 0)]

    def rest(self, index: int) -> None:
        pass


def plan(spec: Mapping[str, Any], opened: bool = False) -> Plan:
    output = Store(spec["output"])
    return Plan(RunFolder(output), (Idle(output=output, count=spec["count"]),), spec)
