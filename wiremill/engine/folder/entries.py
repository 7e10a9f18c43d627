"""A stage's entry in `run.json`, and which entries rest on which."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from wiremill.engine.folder.record import Entries, StageEntry
from wiremill.engine.stage import Stage
from wiremill.release import VERSION


def entry_of(stage: Stage, entries: Entries) -> StageEntry:
    """A stage's entry, before it runs. `entries` are those that the folder already has."""
    maker_of = {stage.output / o: name for name, entry in entries.items() for o in entry["outputs"]}
    feeds, makes = stage.feeds(), stage.makes()
    # A spec may give one of the folder's own layers as an input.
    given = {maker_of.get(feed.layer.store) for feed in feeds if not feed.maker}
    roles = (feed for feed in feeds if feed.role)
    return {
        "fingerprint": stage.fingerprint,
        "release": VERSION,
        "facts": stage.facts(),
        "after": sorted(stage.makers().union(filter(None, given))),
        "reads": {f"given {f.role}" if f.role in makes else f.role: f.content for f in roles},
        "makes": makes,
        "serves": stage.serves,
        "outputs": list(stage.owned()),
        "waves": [
            {"name": wave.name, "tasks": wave.count, "estimated_task_seconds": wave.seconds}
            for wave in stage.waves()
        ],
    }


def offered_as(role: str) -> str:
    """The role in which the planner offered a layer that an entry `reads` in `role`."""
    return "image" if role == "unaligned" else role.removeprefix("given ")


def facts_named(wanted: str, facts: Any) -> Iterator[Any]:
    """The value of each key `wanted` among a stage's facts, at any depth."""
    if isinstance(facts, Mapping) and wanted in facts:
        yield facts[wanted]
    if isinstance(facts, Mapping | list):
        for inner in facts.values() if isinstance(facts, Mapping) else facts:
            yield from facts_named(wanted, inner)


def model_digests(facts: Any) -> set[str]:
    """The digests of the model files among a stage's facts: those in fields named `model`."""
    models = (m["file"] if isinstance(m, Mapping) else str(m) for m in facts_named("model", facts))
    return {digest for digest in models if re.fullmatch("[0-9a-f]{16}", digest)}


def with_followers(stages: Iterable[str], entries: Entries) -> list[str]:
    """The recorded ones of `stages`, and all that were made from them or lie within them."""
    found = [name for name in dict.fromkeys(stages) if name in entries]
    for name in found:  # grows as it goes
        within = _attached_to(name, entries)
        resting = (other for other, e in entries.items() if name in e["after"] or other in within)
        found += [other for other in resting if other not in found]
    return found


def _attached_to(stage: str, entries: Entries) -> list[str]:
    """The stages with results inside those of `stage`, as meshes lie in the segmentation."""
    folders = tuple(f"{output}/" for output in entries[stage]["outputs"])
    return [name for name, e in entries.items() if any(o.startswith(folders) for o in e["outputs"])]


def result_holding(name: str, results: Iterable[str]) -> str | None:
    """The innermost result that is or holds a file: meshes lie within their layer."""
    holders = (result for result in results if f"{name}/".startswith(f"{result}/"))
    return max(holders, key=len, default=None)


def writer_of(name: str, entries: Entries) -> str | None:
    """The stage that wrote a file or folder, given by its name within the run's folder."""
    result = result_holding(name, (o for entry in entries.values() for o in entry["outputs"]))
    return next((stage for stage, entry in entries.items() if result in entry["outputs"]), None)
