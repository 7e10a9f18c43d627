"""Read the `run.json` of any earlier format version as one of the present version."""

from collections.abc import Callable, Mapping
from typing import Any

from wiremill.engine.folder.migrations import version_1, version_3

FORMAT_VERSION = 4


def migrate(
    record: dict[str, Any], is_sealed: Callable[[str, Mapping[str, Any]], bool]
) -> dict[str, Any]:
    """`is_sealed` says whether the done marks of a stage, given with its entry, are complete."""
    if record["format_version"] == FORMAT_VERSION:
        return record
    if record["format_version"] == 1:
        return version_3.migrate(version_1.migrate(record), "0.1.0", is_sealed)
    return version_3.migrate(record, "0.2.0", is_sealed)
