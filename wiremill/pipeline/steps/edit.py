"""The key `edit`: make a new run from an earlier one and a file of merges and cuts."""

from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from pydantic import Field

from wiremill.engine.fingerprints import digest_of, facts_of, same_facts
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import Location, Settings
from wiremill.engine.stage import Stage
from wiremill.errors import WiremillError, blaming
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.pyramids_stage import Pyramids
from wiremill.pipeline.step import Step
from wiremill.proofreading.dependents import register
from wiremill.proofreading.edit_stage import Editing
from wiremill.proofreading.edits import EDITS, Edit, divisions_of, read_edits
from wiremill.proofreading.history import History
from wiremill.proofreading.journal import is_journal, read_journal
from wiremill.proofreading.origin import Origin
from wiremill.proofreading.renaming import Renaming
from wiremill.shapes.shapes_stage import Shapes, Unedited
from wiremill.synapses.connectome_stage import ConnectomeStage
from wiremill.synapses.table import ASSIGNMENTS, SYNAPSES
from wiremill.volumes.store import Store


class EditSettings(Settings):
    """Merges and cuts on an earlier run's supervoxel graph. `wiremill edit` fills this in."""

    run: Location
    """The earlier run's folder, which stays as it is. It may itself come from edits."""
    file: Location
    """A CSV file of edits, or that run's proofreading journal."""
    entries: Annotated[int, Field(ge=1)] | None = None
    """Of a journal, only the first so many, so that people can go on proofreading meanwhile."""


@blaming("edit")
def plan(planner: Planner, settings: EditSettings) -> None:
    """Edits of an edited run are applied, after its own, to the run that has the supervoxels."""
    output, (origin, edits) = planner.output, _read(planner, settings)
    editing = Editing(
        output=output,
        source=origin.segmentation,
        supervoxels=origin.supervoxels,
        contacts=origin.region_graph,
        edits=edits,
    )
    editing = planner.add(editing)
    _follow(planner, origin, editing.renaming)
    if origin.first.has(SYNAPSES):
        rules = origin.first.facts(SYNAPSES)
        planner.add(
            ConnectomeStage(
                output=output,
                segmentation=planner.feed("segmentation"),
                assignments=origin.first.table(ASSIGNMENTS, "synapses"),
                renaming=editing.renaming,
                merge_distance=rules["merge_distance"],
                autapses=rules["autapses"],
                orient=rules["orient"],
            )
        )


def _read(planner: Planner, settings: EditSettings) -> tuple[Origin, tuple[Edit, ...]]:
    """The run to edit, and all edits since the first run."""
    origin = Origin.of(RunFolder.at(settings.run))
    if RunFolder(planner.output) in origin.runs:
        raise WiremillError("edits never change the run that they apply to; choose another output")
    if Store.holding(settings.file) == (planner.output, EDITS):
        raise WiremillError(
            f"the run would replace {Store(settings.file)}; copy it elsewhere first"
        )
    return origin, (*origin.edits, *_new_edits(planner, origin, settings))


def _new_edits(planner: Planner, origin: Origin, settings: EditSettings) -> list[Edit]:
    if not is_journal(settings.file):
        if settings.entries:
            raise WiremillError(f"entries goes with a journal, which {Store(settings.file)} is not")
        return read_edits(settings.file, origin.supervoxels.layer, origin.edits)
    entries = read_journal(settings.file, origin.fingerprint)
    if len(entries) < (settings.entries or 0):
        raise WiremillError(f"{Store(settings.file)} has only {len(entries)} entries")
    planner.applied_entries = entries[: settings.entries]
    if not (changes := History(planner.applied_entries).changes()):
        raise WiremillError(f"{Store(settings.file)} has no merge or cut that is not undone")
    return list(changes)


def _follow(planner: Planner, origin: Origin, renaming: Renaming) -> None:
    """Have the later steps draw on the runs that were edited."""
    planner.edited_runs = origin.runs
    planner.spare = partial(_sparing, origin, renaming)
    planner.remember.append(partial(register, origin.runs[0], planner.output))


def _sparing(origin: Origin, renaming: Renaming, stage: Stage) -> Stage:
    """Let pyramids, meshes and skeletons take what no edit touched from the first run."""
    first = origin.first
    if not isinstance(stage, Pyramids | Shapes) or not all(map(first.has, stage.owned())):
        return stage
    if isinstance(stage, Shapes):
        alike = replace(stage, segmentation=origin.segmentation)
        if not same_facts(first.facts(stage.owned()[0]), alike.facts()):
            return stage
    return replace(stage, unedited=Unedited(first.store, renaming))


@blaming("edit")
def _if_kept(planner: Planner, settings: EditSettings) -> None:
    origin, edits = _read(planner, settings)
    fingerprint = str(planner.entries[Editing.name]["fingerprint"])
    _follow(planner, origin, Renaming(planner.output, fingerprint, divisions_of(edits)))


@blaming("edit")
def _sources(planner: Planner, settings: EditSettings) -> dict[str, Any]:
    origin, edits = _read(planner, settings)
    synapses = origin.first.fingerprint(ASSIGNMENTS) if origin.first.has(SYNAPSES) else None
    return {
        "edit.run": origin.segmentation.fingerprint,
        "edit.file": [len(edits), digest_of(facts_of(edits))],
        "synapses": synapses,
    }


def _grows(planner: Planner, settings: EditSettings, name: str, before: Any) -> bool:
    """More edits after the same ones, or the first run's new synapses, only add to the result."""
    if name != "edit.file":
        return before is None
    count, digest = before
    return bool(digest_of(facts_of(_read(planner, settings)[1][:count])) == digest)


EDIT_STEP = Step(
    plan,
    (Editing,),
    sources=_sources,
    ignored=("run", "file", "entries"),
    grows=_grows,
    if_kept=_if_kept,
)
