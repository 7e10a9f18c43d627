"""The page's button that turns the journal into a run, by `wiremill edit`."""

import subprocess
import sys
import threading
from pathlib import Path

from wiremill.errors import WiremillError
from wiremill.volumes.store import Store


class NewRun:
    """Makes the edited run in a folder beside the original, in the background and one at a time.

    `report` has the state ("running", "done" or "failed") and the text that the page shows.
    """

    def __init__(self, run: Store, journal: Path) -> None:
        self.run, self.journal = run, journal
        self.report = {"state": "", "text": ""}

    def start(self, entries: int) -> None:
        """Begin a run of the journal's first `entries` entries."""
        if self.report["state"] == "running":
            raise WiremillError("A new run is being made already.")
        dest = Store(f"{self.run.url}-proofread-{entries}")
        self.report = {"state": "running", "text": f"Making {dest} ..."}
        threading.Thread(target=self._make, args=(dest, entries), daemon=True).start()

    def _make(self, dest: Store, entries: int) -> None:
        paths = self.run.url, str(self.journal.absolute()), dest.url
        command = [sys.executable, "-m", "wiremill", "edit", *paths, f"--entries={entries}"]
        try:
            done = subprocess.run(command, capture_output=True, text=True, errors="replace")
            last = done.stderr.strip().rpartition("\n")[2] or "It was stopped."
            problem = last if done.returncode else ""
        except OSError as error:
            problem = str(error)
        self.report = {"state": "failed" if problem else "done", "text": problem or f"Made {dest}."}
