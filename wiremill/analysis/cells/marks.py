"""What proofreaders have said of cells."""

from dataclasses import dataclass

import numpy as np

from wiremill.engine.fingerprints import digest_of
from wiremill.volumes.box import Triple

OUTDATED = "outdated"


@dataclass(frozen=True)
class Marks:
    """Voxels z, y, x, oldest first, with the status that each gives its cell. An edit's is
    outdated.

    They were taken from the first `entries` of the run's own journal, which may have grown since.
    """

    places: tuple[tuple[Triple, str], ...]
    entries: int

    @property
    def digest(self) -> dict[str, object]:
        return {"places": digest_of(self.places), "entries": self.entries}

    @property
    def voxels(self) -> np.ndarray:
        return np.array([voxel for voxel, _ in self.places]).reshape(-1, 3)

    def status(self, numbers: np.ndarray) -> str | None:
        """The status of the cell that holds the marks `numbers`. Edits alone give it none."""
        statuses = [self.places[number][1] for number in sorted(numbers.tolist())]
        return statuses[-1] if set(statuses) - {OUTDATED} else None
