"""Show a run's progress while it goes."""

import threading
import time
from contextlib import suppress
from typing import Self

from rich.progress import TaskID

from wiremill.cli.display import bars, err
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.progress import read_progress
from wiremill.pipeline.planning import title_of
from wiremill.service.login_node import describe_jobs
from wiremill.units import duration


class Monitor:
    """Reads the run's folder from a thread: bars in a terminal, a line for each stage elsewhere."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._run = folder, ""
        self._bars, self._shown, self._ended = bars(), dict[str, TaskID](), set[str]()
        self._said, self._jobs = set[str](), ""
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)

    def follow(self, run: str) -> None:
        """Show nothing until the folder belongs to `run`, as it may hold an older one's marks."""
        self._run = run

    def __enter__(self) -> Self:
        self._bars.start()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._thread.join()
        self._refresh()
        if not self._bars.disable:
            self._bars.stop()

    def _watch(self) -> None:
        pause = 0.5
        while not self._stop.wait(pause):
            start = time.monotonic()
            self._refresh()
            pause = max(1.0, 20 * (time.monotonic() - start))  # listing a large bucket is slow

    def _refresh(self) -> None:
        with suppress(Exception):  # the run reports its own faults; a display must not add any
            progress = read_progress(self._folder)
            for stage in progress.stages if progress.record["run"] == self._run else ():
                if stage.name in progress.record["kept"]:
                    continue
                if stage.name not in self._shown:
                    self._shown[stage.name] = self._bars.add_task("", total=stage.tasks)
                for device in stage.devices:
                    self._say_once(f"{stage.name}: on {device}")
                for warning in stage.warnings:
                    self._say_once(f"Warning: {warning}.")
                label = title_of(stage.name)
                self._bars.update(self._shown[stage.name], completed=stage.done, description=label)
                if self._bars.disable and stage.wave is None and stage.name not in self._ended:
                    self._ended.add(stage.name)
                    err.print(f"{label}: done, {duration(stage.seconds)}")
            if (jobs := describe_jobs(self._folder)) not in ("", self._jobs):
                self._jobs = jobs
                err.print(f"SLURM jobs of {jobs}")

    def _say_once(self, line: str) -> None:
        if line not in self._said:
            self._said.add(line)
            err.print(line)
