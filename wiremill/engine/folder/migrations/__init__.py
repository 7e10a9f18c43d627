"""Read the `run.json` of any earlier format version as one of the present version."""

from collections.abc import Callable
from typing import Any, cast

from wiremill.engine.folder.migrations import version_1, version_3
from wiremill.engine.folder.record import Record, StageEntry

FORMAT_VERSION = 4


def migrate(stored: dict[str, Any], is_sealed: Callable[[str, StageEntry], bool]) -> Record:
    """`is_sealed` says whether the done marks of a stage, given with its entry, are complete."""
    if stored["format_version"] == 1:
        stored = version_3.migrate(version_1.migrate(stored), "0.1.0", is_sealed)
    elif stored["format_version"] < FORMAT_VERSION:
        stored = version_3.migrate(stored, "0.2.0", is_sealed)
    return cast(Record, stored)
