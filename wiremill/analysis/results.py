"""The JSON file that an analysis leaves in its folder, under its own name."""

from collections.abc import Mapping
from typing import Any

from wiremill.errors import WiremillError, refuse_newer
from wiremill.volumes.store import Store

FORMAT_VERSION = 1


def write_result(folder: Store, name: str, result: Mapping[str, Any]) -> None:
    head = {"format": f"wiremill-{name}", "format_version": FORMAT_VERSION}
    folder.put_json(f"{name}.json", head | dict(result))


def read_result(folder: Store, name: str) -> dict[str, Any]:
    result = folder.get_json(f"{name}.json")
    if not isinstance(result, dict) or result.get("format") != f"wiremill-{name}":
        raise WiremillError(f"{folder} has no {name}.json that wiremill wrote")
    refuse_newer(folder, result.get("format_version", 0), FORMAT_VERSION)
    return result
