"""Turn a spec into a plan."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from wiremill.engine.folder.known_inputs import KnownInputs
from wiremill.engine.folder.opening import Changes
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.plan import Plan
from wiremill.engine.settings import validate
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError
from wiremill.pipeline import derived_steps
from wiremill.pipeline.inputs import check_whole, open_inputs
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.refusal import check_dependents, refusal, results_of
from wiremill.pipeline.resolving import ALL, for_folder
from wiremill.pipeline.reuse import NeedsRedoError, Reuse
from wiremill.pipeline.spec import STEPS, Spec
from wiremill.pipeline.step import Step
from wiremill.pipeline.steps.tissue import check_somata_kept
from wiremill.release import VERSION
from wiremill.volumes.store import Store

REDO = "redo"  # the key of a request, beside those of the spec


def make_plan(spec: Spec, redo: Collection[str] = ()) -> Plan:
    """The plan of a new run. It writes nothing. `redo` names finished steps to make again."""
    request = spec.written | {REDO: list(redo)}
    _check_redo(spec, redo)
    folder, needed = RunFolder.at(spec.output), dict[str, Mapping[str, str]]()
    known = KnownInputs(folder)
    given = open_inputs(spec.inputs, spec.box, known.name)
    while True:  # each try finds one more step that `redo` would have to name
        try:
            reuse = _reuse(spec, given, [*redo, *needed])
            break
        except NeedsRedoError as need:
            assert need.key not in needed
            needed[need.key] = need.differences
    planner, changes = reuse.planner, _changes(reuse, known)
    if changes.replaced or changes.damaged:
        check_whole(planner.stages)
    lost = list(filter(reuse.is_finished, changes.replaced))
    if needed and lost:
        raise refusal(folder, needed, lost)
    check_somata_kept(planner.output, changes.replaced)
    notes = [*_notes(reuse, changes), *check_dependents(folder, reuse.replaced), *planner.notes]
    stages, remember = tuple(planner.stages), tuple(planner.remember)
    return Plan(folder, stages, reuse.spec.resolved(), changes, request, remember, tuple(notes))


def replan(spec: Spec) -> Plan:
    """The plan of the run that has opened its folder, from the spec of that run's plan."""
    folder = RunFolder.at(spec.output)
    given = open_inputs(spec.inputs, spec.box, KnownInputs(folder).name_at_start)
    record, planner = folder.record(), _planner(spec, given, opened=True)
    kept = set(record["kept"] if record else ())
    planner.is_made = lambda stage: stage.name in kept
    for key, step in _steps_of(spec):
        stages = record["steps"][key]["stages"] if record and key in record["steps"] else None
        if key not in STEPS:
            step.plan(planner, spec)
        elif stages and kept.issuperset(stages):
            step.keep(planner, stages, spec.steps[key])
        else:
            step.plan(planner, spec.steps[key])
    return Plan(folder, tuple(planner.stages), spec.resolved())


def plan_from_keys(keys: Mapping[str, Any], opened: bool = False) -> Plan:
    """The plan for a plan's `request`; or, if the run has `opened` its folder, for its `spec`."""
    spec, redo = read_request(keys)
    return replan(spec) if opened else make_plan(spec, redo)


def read_request(keys: Mapping[str, Any]) -> tuple[Spec, list[str]]:
    """The spec, and the steps to make again."""
    spec = validate(Spec, {key: keys[key] for key in keys if key != REDO}, None)
    return spec, list(keys.get(REDO, ()))


def _reuse(spec: Spec, given: Mapping[str, Feed], redo: Collection[str]) -> Reuse:
    """Resolve the spec, and keep or plan each of its steps."""
    spec = for_folder(spec, redo)
    reuse = Reuse(_planner(spec, given, opened=False), spec, redo)
    for key, step in _steps_of(spec):
        (reuse.take if key in STEPS else reuse.take_derived)(key, step)
    if not reuse.planner.entries:
        raise WiremillError("nothing to run: the volume is too small to need a pyramid")
    reuse.check_leftovers([s.name for _, step in _all_steps() if step.renews for s in step.stages])
    return reuse


def _planner(spec: Spec, given: Mapping[str, Feed], opened: bool) -> Planner:
    output = Store(spec.output, bool(spec.storage.sharded))
    return Planner(
        output, given, inputs=spec.inputs, bbox=spec.box, steps=spec.steps, opened=opened
    )


def _all_steps() -> Iterator[tuple[str, Step]]:
    """Every step that there is, in running order, each with its key."""
    for key, step in STEPS.items():
        yield key, step
        yield from derived_steps.AFTER.get(key, {}).items()
    yield from derived_steps.LAST.items()


def _steps_of(spec: Spec) -> Iterator[tuple[str, Step]]:
    return ((key, step) for key, step in _all_steps() if key not in STEPS or key in spec.steps)


def _check_redo(spec: Spec, redo: Collection[str]) -> None:
    keys = [key for key, _ in _steps_of(spec)]
    if wrong := [key for key in redo if key not in (*keys, ALL)]:
        steps = ", ".join(key for key in keys if key in STEPS)
        raise WiremillError(f"cannot redo {wrong[0]!r}: name one of {steps}, or {ALL}")


def _changes(reuse: Reuse, known: KnownInputs) -> Changes:
    planner, replaced, extended = reuse.planner, reuse.replaced, list[str]()
    growing = {name for step in reuse.steps.values() if step["finished"] for name in step["stages"]}
    for stage in planner.stages:
        if not (entry := planner.recorded.get(stage.name)):
            continue
        has_changed = entry.get("fingerprint") not in (None, stage.fingerprint)
        is_usable = (
            entry.get("finished") or stage.name in growing or entry.get("release") == VERSION
        )
        keeps_inputs = not stage.makers().intersection(replaced).difference(extended)
        if has_changed and is_usable and keeps_inputs and stage.name not in reuse.wiped:
            extended += [stage.name] if stage.extends(entry["facts"]) else []
    planned = [stage.name for stage in planner.stages if stage.name not in replaced]
    return Changes(
        order=list(planner.entries),
        replaced={name: planner.recorded[name]["fingerprint"] for name in replaced},
        extended=extended,
        damaged=[url for name in planned for url in reuse.damaged.get(name, ())],
        steps=reuse.steps,
        inputs=known.to_json(),
    )


def _notes(reuse: Reuse, changes: Changes) -> Iterator[str]:
    entries, planned = reuse.planner.recorded, {stage.name for stage in reuse.planner.stages}
    going = [name for name in changes.replaced if name not in changes.extended]
    if finished := [name for name in going if entries[name].get("finished")]:
        yield f"Running this replaces {results_of(finished, entries)}."
    for name in (name for name in going if name in planned and name not in finished):
        release = entries[name]["release"]
        cause = "other settings or inputs" if release == VERSION else f"the release {release}"
        yield f"The stage {name} starts again, as its step was left half done with {cause}."
    for name, urls in reuse.damaged.items():
        if urls and name in planned:
            more = f", and {len(urls) - 1:,} more" if len(urls) > 1 else ""
            files = f"{Store(urls[0])}{more}"
            yield f"The stage {name} runs again, for what is damaged or gone: {files}."


STAGES = tuple(stage for _, step in _all_steps() for stage in step.stages)


def title_of(stage: str) -> str:
    """What the stage of this name does, for users: the first sentence of its docstring."""
    docstring = next((known.__doc__ for known in STAGES if known.name == stage), None)
    return (docstring or stage).partition("\n")[0].rstrip(".")
