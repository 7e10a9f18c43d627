"""Make a run's folder ready for a plan: clear what is replaced, mend what is damaged."""

import platform
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

from wiremill.engine.folder.damage import redo_tasks, reported_damage
from wiremill.engine.folder.entries import entry_of, writer_of
from wiremill.engine.folder.migrations import FORMAT_VERSION
from wiremill.engine.folder.own_files import CLUTTER, delete_result, own_files
from wiremill.engine.folder.record import Entries, Record, StageEntry, StepRecord
from wiremill.engine.folder.run_folder import RunFolder, now
from wiremill.engine.marks import Marks
from wiremill.engine.stage import WORK, Stage, work_folder
from wiremill.errors import WiremillError
from wiremill.release import VERSION
from wiremill.volumes.attachments import detach
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_PACKAGES = ("numpy", "numba", "torch", "cloud-volume", "apache-airflow")


@dataclass(frozen=True)
class Changes:
    """What a run changes in its folder's record, beside adding its stages.

    - `order`: the names of all stages that the spec asks for, whether kept or to be run.
    - `replaced`: the recorded stages whose results go, each with its recorded fingerprint.
    - `extended`: those of them that go on from their earlier results instead.
    - `damaged`: the URLs of the files to make again.
    - `steps` and `inputs`: the records of the spec's steps, and of the layers that are given.
    """

    order: Sequence[str] = ()
    replaced: Mapping[str, str | None] = field(default_factory=dict)
    extended: Sequence[str] = ()
    damaged: Sequence[str] = ()
    steps: Mapping[str, StepRecord] = field(default_factory=dict)
    inputs: Sequence[dict[str, Any]] = ()


def check_folder(folder: RunFolder, stages: Sequence[Stage], changes: Changes) -> None:
    """Refuse a plan that would overwrite anything but what it was meant to replace."""
    store = folder.store
    store.check_writable()
    record, harmless = folder.record(), (f"{WORK}/", *CLUTTER)
    if record is None and any(not name.startswith(harmless) for name in store.names()):
        raise WiremillError(
            f"output {store} holds files that no wiremill run made; choose a new or empty folder"
        )
    entries = record["stages"] if record else {}
    replaced = [result for name in changes.replaced for result in _outputs(name, entries)]
    for stage in stages:
        for result in stage.owned():
            if result not in (*_outputs(stage.name, entries), *replaced) and store.exists(result):
                raise WiremillError(f"{store / result} was not made by this run; move it")
    doomed = tuple(f"{(store / result).url}/" for result in replaced)
    for feed in (feed for stage in stages for feed in stage.feeds() if feed.maker is None):
        if f"{feed.layer.store.url}/".startswith(doomed):
            raise WiremillError(
                f"the input {feed.layer.store} would be replaced by this run; choose another output"
            )


def open_folder(
    folder: RunFolder, stages: Sequence[Stage], changes: Changes, spec: Mapping[str, Any], run: str
) -> None:
    """Record a new run, delete what it replaces, and create or mend the outputs of its stages.

    A crash at any point leaves the folder safe to open again: the record is first stored with what
    is to go, and only once that is gone does a new stage get its fingerprint.
    """
    store, record = folder.store, _new_record(folder, stages, changes, spec, run)
    entries, damaged = record["stages"], {*changes.damaged, *reported_damage(folder)}
    _check_as_planned(folder, stages, changes, entries)
    for name in changes.extended:  # its results stay, but not its done marks
        store.delete(f"{WORK}/{name}/{entries[name]['fingerprint']}")
    _condemn(stages, changes, entries)
    folder.save(record)

    _delete_condemned(store, entries)
    for stage in stages:
        if stage.name in entries and stage.name not in changes.extended:
            _mend(stage, damaged, entries)
        else:
            stage.create()
        entries[stage.name] = entry_of(stage, entries)
        for wave in stage.waves():
            Marks.of(stage, wave).forget_failures()
    for name in record["plan"]:
        entries[name] = entries.pop(name)  # the newest come last
    folder.save(record)


def _outputs(stage: str, entries: Entries) -> list[str]:
    return entries[stage]["outputs"] if stage in entries else []


def _condemn(stages: Sequence[Stage], changes: Changes, entries: dict[str, StageEntry]) -> None:
    """Take the fingerprint from the entries of the stages that are replaced or new.

    Such an entry lists the old outputs and the new, so that a later run can clear either.
    """
    condemned = (entries.keys() & changes.replaced.keys()) - set(changes.extended)
    for stage in stages:
        if stage.name in condemned or stage.name not in entries:
            outputs = list(dict.fromkeys([*_outputs(stage.name, entries), *stage.owned()]))
            entries[stage.name] = entry_of(stage, entries) | {"outputs": outputs}
            condemned.add(stage.name)
        entries[stage.name]["finished"] = False
    for name in condemned:
        entries[name] |= {"fingerprint": None, "finished": False}


def _check_as_planned(
    folder: RunFolder, stages: Sequence[Stage], changes: Changes, entries: Entries
) -> None:
    """Refuse a plan if another run has written the folder since that was made."""
    planned = {stage.name: stage.fingerprint for stage in stages}
    is_lost = any(name not in entries for name in changes.order if name not in planned)
    recorded = {name: entries[name]["fingerprint"] for name in planned if name in entries}
    is_unforeseen = any(
        fingerprint not in (planned[name], changes.replaced.get(name))
        for name, fingerprint in recorded.items()
    )
    if is_lost or is_unforeseen:
        raise WiremillError(f"another run has changed {folder.store} meanwhile; run the spec again")


def _new_record(
    folder: RunFolder, stages: Sequence[Stage], changes: Changes, spec: Mapping[str, Any], run: str
) -> Record:
    """The record of a run that starts, with the folder's entries of stages as they still are."""
    earlier, planned, move = folder.record(), [stage.name for stage in stages], folder.move
    order, steps = list(changes.order or planned), dict[str, StepRecord]()
    for key, step in folder.steps().items():
        if left := [name for name in step["stages"] if name not in changes.replaced]:
            is_finished = step["finished"] and left == step["stages"]
            steps[key] = step | {"stages": left, "finished": is_finished}
    record: Record = {
        "format": "wiremill-run",
        "format_version": FORMAT_VERSION,
        "run": run,
        "state": "running",
        "started": now(),
        "earlier_machine_hours": 0,
        "spec": dict(spec),
        "versions": _versions(),
        "inputs": list(changes.inputs),
        "steps": steps | {key: step.copy() for key, step in changes.steps.items()},
        "plan": order,
        "kept": [name for name in order if name not in planned],
        "stages": {},
    }
    if earlier:
        hours = earlier.get("earlier_machine_hours", 0) + earlier.get("machine_hours", 0)
        record |= {"earlier_machine_hours": hours, "stages": earlier["stages"]}
        if places := earlier.get("first_places"):
            record["first_places"] = {move.locate(url): first for url, first in places.items()}
    return record


def _delete_condemned(store: Store, entries: dict[str, StageEntry]) -> None:
    """Delete the results of the entries that have no fingerprint, and take those out."""
    going = [name for name, entry in entries.items() if entry["fingerprint"] is None]
    results = [result for name in going for result in entries.pop(name)["outputs"]]
    for result in sorted(results, key=len, reverse=True):  # first what lies within another
        delete_result(store, result)
        layer, _, attachment = result.rpartition("/")
        if layer:
            detach(store / layer, attachment)
    for name in going:
        store.delete(f"{WORK}/{name}")


def _mend(stage: Stage, damaged: Collection[str], entries: Entries) -> None:
    """Have the tasks of a stage done again whose files are damaged; if need be, all of them."""
    store, inside = stage.output, f"{stage.output.url}/"
    urls = [url for url in damaged if writer_of(url.removeprefix(inside), entries) == stage.name]
    urls += [url for url in damaged if url.startswith(f"{stage.scratch.url}/")]
    lost = [layer for layer in stage.layers() if not _has_info(layer.store)]
    if not lost and all(redo_tasks(stage, url) for url in urls):
        return
    # The metadata come first, and a sound info stays, as it names what other stages have attached.
    for layer in lost:
        layer.create(stage.provenance())
    is_attached = any("/" in result for result in stage.owned())
    if is_attached or not stage.layers():
        stage.create()
    Store.delete(*Store.holding(work_folder(store, stage.name, stage.fingerprint).url))
    results = [name for entry in entries.values() for name in entry["outputs"]]
    for result in stage.owned():
        files = own_files(store, result, results)
        store.delete_files(name for name in files if not name.endswith(("/info", "/provenance")))


def _has_info(layer: Store) -> bool:
    with suppress(WiremillError):
        return bool(Layer.open(layer.url))
    return False


def _versions() -> dict[str, str]:
    found = ((name, next(iter(metadata.distributions(name=name)), None)) for name in _PACKAGES)
    versions = {name: package.version for name, package in found if package}
    return {"python": platform.python_version(), "wiremill": VERSION} | versions
