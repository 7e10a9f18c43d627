"""Editions of defaults. A run's folder keeps the one with which it began.

The defaults in the settings models are edition 1, and never change. A later edition is its
starters, in `nets/starters`, with the settings that those carry, and the stages that it adds.
"""

from collections.abc import Mapping
from typing import Any

from wiremill.engine.folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.nets import starters
from wiremill.pipeline.spec import Spec


def with_edition(spec: Spec, upgrade: bool = False) -> Spec:
    """`spec` with its edition named: its own, else its folder's, else the newest."""
    newest = starters.newest_edition()
    if upgrade and spec.defaults not in (None, newest):
        raise WiremillError(f"the spec has `defaults: {spec.defaults}`; remove that to upgrade")
    edition = spec.defaults or (None if upgrade else folder_edition(spec)) or newest
    return spec.changed({"defaults": edition})


def folder_edition(spec: Spec) -> int | None:
    record = RunFolder.at(spec.output).record()
    return record["spec"].get("defaults") if record else None


def edition_notes(spec: Spec) -> list[str]:
    before, newest = folder_edition(spec), starters.newest_edition()
    if before not in (None, spec.defaults):
        return [f"This moves the folder from edition {before} of the defaults to {spec.defaults}."]
    if before and before < newest:
        return [
            f"The folder keeps edition {before} of the defaults and starter models. "
            f"`wiremill check --upgrade` says what edition {newest} would redo."
        ]
    return []


def with_starters(spec: Spec) -> Spec:
    """`spec` with each `starter` named as that of its edition."""

    def named(keys: Mapping[str, Any], prefix: str) -> dict[str, str]:
        found = dict[str, str]()
        for key, value in keys.items():
            if isinstance(value, Mapping):
                found |= named(value, f"{prefix}{key}.")
            elif key.endswith("model") and value == starters.STARTER:
                found[prefix + key] = starters.of_edition(spec.defaults)
        return found

    return spec.changed(named(spec.resolved(), ""))
