"""How far a run is, read from its folder."""

import time
from dataclasses import dataclass

from wiremill.engine.folder.record import Record
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.lease import live_claims
from wiremill.engine.marks import Failure


@dataclass(frozen=True)
class StageProgress:
    name: str
    tasks: int
    done: int
    wave: str | None  # the first that is unfinished
    seconds: float
    seconds_left: float
    failures: list[Failure]
    devices: dict[str, int]  # how many machines ran its nets on each
    warnings: list[str]


@dataclass(frozen=True)
class Progress:
    """A run's `state` is running, done, failed, or stopped: ended without a word, as by a kill."""

    record: Record
    state: str
    stages: list[StageProgress]

    @property
    def failures(self) -> list[Failure]:
        return [failure for stage in self.stages for failure in stage.failures]

    @property
    def warnings(self) -> list[str]:
        return list(dict.fromkeys(text for stage in self.stages for text in stage.warnings))


def read_progress(folder: RunFolder) -> Progress:
    """Time left is measured for a wave under way, and estimated at the run's pace for the rest."""
    record = folder.require()
    state: str = record["state"]
    if state == "running" and not live_claims(folder.leases):  # it may have ended just now
        state = (folder.record() or record)["state"].replace("running", "stopped")

    stages = []
    spent, estimated = 1.0, 1.0  # the seconds that the timed tasks took, and were expected to
    for name in record["plan"]:
        entry = record["stages"][name]
        tasks, devices = sum(wave["tasks"] for wave in entry["waves"]), folder.devices(name, record)
        if entry.get("finished"):
            seconds = entry.get("seconds", 0)
            stages.append(StageProgress(name, tasks, tasks, None, seconds, 0, [], *devices))
            continue
        done, seconds, left, current, failures = 0, 0.0, 0.0, None, []
        for wave, marks in zip(entry["waves"], folder.marks(name, entry), strict=True):
            sealed, begun, count = marks.sealed(), marks.begun(), marks.done()
            elapsed = time.time() - begun["time"] if begun and state == "running" else 0
            elapsed = sealed["seconds"] if sealed else elapsed
            timed = count - begun["done"] if begun and elapsed else 0
            if timed:
                spent += elapsed
                estimated += timed * wave["estimated_task_seconds"]
            pace = elapsed / timed if timed else wave["estimated_task_seconds"] * spent / estimated
            done += count
            seconds += elapsed
            left += pace * (marks.count - count)
            if count < marks.count:
                current = current or wave["name"]
                failures += marks.failures()
        stages.append(StageProgress(name, tasks, done, current, seconds, left, failures, *devices))
    return Progress(record, state, stages)
