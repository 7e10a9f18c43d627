"""What a stage's result depends on: its facts, as JSON, and their digest."""

import dataclasses
import hashlib
import json
from typing import Any

from wiremill.engine.settings import Settings
from wiremill.volumes.box import Box

NO_FACT = {"fact": False}  # the metadata of a field on which no result depends


def digest_of(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def facts_of(value: Any) -> Any:
    """`value` as JSON. What has a `digest`, as files do, counts by that and not by its place."""
    if isinstance(value, Settings):
        return {key: facts_of(setting) for key, setting in value}
    if isinstance(value, Box):
        return {"start": list(value.start), "stop": list(value.stop)}
    if hasattr(value, "digest"):
        return value.digest
    if dataclasses.is_dataclass(value):
        return fields_of(value)
    return [facts_of(item) for item in value] if isinstance(value, tuple | list) else value


def fields_of(value: Any) -> dict[str, Any]:
    """The facts of a dataclass, by the names of its fields."""
    names = (field.name for field in dataclasses.fields(value) if field.metadata != NO_FACT)
    return {name: facts_of(getattr(value, name)) for name in names}


def same_facts(first: Any, second: Any) -> bool:
    """Whether facts agree, also between releases: one that only one side has must be unset."""
    if isinstance(first, dict) and isinstance(second, dict):
        extra = ((first | second)[key] for key in first.keys() ^ second.keys())
        shared = (same_facts(first[key], second[key]) for key in first.keys() & second.keys())
        return not any(extra) and all(shared)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(same_facts, first, second))
    return bool(first == second)
