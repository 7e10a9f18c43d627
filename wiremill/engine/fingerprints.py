"""What a result depends on, as JSON and as a digest. Stored runs are recognised by these.

A fingerprint must outlast changes to the code, so it does not take its keys from the code's names.
A class lists them in `fact_names`, as words:

- A dataclass gives one for each field, in order. Its fields can then be renamed freely.
- A settings model gives those of its keys that always count.

A field that is not listed counts only when it differs from its default. So a new one needs a
default that gives the old result, and nothing else. A released list never changes. A new field of
a base class is marked `UNLISTED`, as it comes before the listed ones of its subclasses.
"""

import dataclasses
import hashlib
import json
from collections.abc import Collection
from typing import Any

from wiremill.engine.settings import Settings
from wiremill.volumes.box import Box

UNLISTED = {"unlisted": True}


def digest_of(facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


def facts_of(value: Any) -> Any:
    """`value` as JSON. What has a `digest`, as files do, counts by that and not by its place."""
    if isinstance(value, Settings):
        return _keys(value)
    if isinstance(value, Box):
        return {"start": list(value.start), "stop": list(value.stop)}
    if hasattr(value, "digest"):
        return value.digest
    if dataclasses.is_dataclass(value):
        return fields_of(value)
    return [facts_of(item) for item in value] if isinstance(value, tuple | list) else value


def fields_of(value: Any, *, without: Collection[str] = ()) -> dict[str, Any]:
    """The facts of a dataclass."""
    names = getattr(value, "fact_names", "").split()
    fields = [field for field in dataclasses.fields(value) if field.name not in without]
    fields.sort(key=lambda field: field.metadata == UNLISTED)
    counted = dict(zip(names, fields[: len(names)], strict=True))
    counted |= {f.name: f for f in fields[len(names) :] if getattr(value, f.name) != f.default}
    return {name: facts_of(getattr(value, field.name)) for name, field in counted.items()}


def _keys(settings: Settings) -> dict[str, Any]:
    always = settings.fact_names.split()
    return {
        key: facts_of(value)
        for key, value in settings
        if key in always or value != type(settings).model_fields[key].default
    }
