"""A plan: the stages that one run has to do, and the folder that they write."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from wiremill.engine.folder.damage import record_sizes
from wiremill.engine.folder.opening import Changes, check_folder, open_folder
from wiremill.engine.folder.run_folder import RunFolder, is_done
from wiremill.engine.lease import Lease
from wiremill.engine.marks import Marks
from wiremill.engine.stage import Stage, Wave
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store


@dataclass(frozen=True)
class Plan:
    """What a run has to do. Finished work that is kept is not among its `stages`.

    `spec` has every setting, and is what workers plan from. `request` has only the keys that the
    user wrote, and `redo`: it is what starts the same run in Airflow. Each of `remember` stores
    something that later plans need. `notes` are for users.
    """

    folder: RunFolder
    stages: tuple[Stage, ...]
    spec: Mapping[str, Any]
    changes: Changes = field(default_factory=Changes)
    request: Mapping[str, Any] = field(default_factory=dict)
    remember: tuple[Callable[[], None], ...] = ()
    notes: tuple[str, ...] = ()

    def stage(self, name: str) -> Stage:
        return {stage.name: stage for stage in self.stages}[name]

    def wave(self, stage: str, name: str) -> Wave:
        return {wave.name: wave for wave in self.stage(stage).waves()}[name]

    def is_done(self) -> bool:
        """Whether a run of this plan would have nothing to do."""
        return not (self.changes.replaced or self.changes.damaged) and self.tasks_are_done()

    def tasks_are_done(self) -> bool:
        return all(map(is_done, self.stages))

    def results(self) -> list[str]:
        """The names of all that the spec asks for, once the run has opened its folder."""
        record = self.folder.require()
        return [name for stage in record["plan"] for name in record["stages"][stage]["outputs"]]

    def notes_on_results(self) -> list[str]:
        """What the user should know of the run that has just ended."""
        record = self.folder.require()
        entries = (record["stages"][name] for name in record["plan"])
        return [*record.get("warnings", ()), *(n for e in entries for n in e.get("notes", ()))]

    def check(self) -> None:
        check_folder(self.folder, self.stages, self.changes)

    def open(self, lease: Lease) -> None:
        """Take the folder for this run, and clear what is replaced."""
        self.check()
        if rival := lease.take():
            raise in_use(self.folder, rival)
        try:
            self.check()
            for remember in self.remember:
                remember()
            open_folder(self.folder, self.stages, self.changes, self.spec, lease.owner)
        except BaseException:
            lease.release()
            raise

    def finish(self, stage: Stage) -> None:
        """Seal a stage whose tasks are all done. If it ends a step, record that as finished."""
        for wave in stage.waves():
            Marks.of(stage, wave).seal()
        record = self.folder.require()
        entries = record["stages"]
        Store.delete(*Store.holding(stage.scratch.url))
        if entries[stage.name].get("finished"):
            return
        record_sizes(stage, [name for entry in entries.values() for name in entry["outputs"]])
        steps = (step["stages"] for step in record["steps"].values())
        step = next((stages for stages in steps if stage.name in stages), [stage.name])
        planned = [each for each in self.stages if each.name in step]
        if all(map(is_done, planned)):
            for each in planned:
                entries[each.name]["notes"] = each.notes()
            self.folder.end_steps(record)
            self.folder.save(record)

    def check_unchanged(self) -> None:
        """Refuse a plan that a worker has built anew, unless its stages are those of the run."""
        opened = {name: entry["fingerprint"] for name, entry in self.folder.entries().items()}
        for stage in self.stages:
            if opened.get(stage.name) != stage.fingerprint:
                raise WiremillError(
                    f"the inputs of {stage.name} changed during the run, or this machine has "
                    "another version of wiremill; run the spec again"
                )


def in_use(folder: RunFolder, claim: Mapping[str, Any]) -> WiremillError:
    return WiremillError(
        f"output {folder.store} is in use by the run {claim['owner']}, active "
        f"{time.time() - claim['time']:.0f} s ago; wait for it, or stop it with `wiremill cancel`"
    )
