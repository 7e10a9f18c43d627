"""The key `cells`: the table of cells, from whatever the run has."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wiremill.analysis.cells.cells_stage import Cells
from wiremill.analysis.cells.layering import GivenLayers
from wiremill.analysis.cells.marks import OUTDATED, Marks
from wiremill.engine.fingerprints import facts_of
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import Length, Location, Settings, Size
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError, blaming
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.pipeline.steps.tissue import somata_of
from wiremill.proofreading.divisions import first_voxels
from wiremill.proofreading.history import History
from wiremill.proofreading.journal import FOLDER, JOURNAL, is_journal, read_journal
from wiremill.review.overview import Overview
from wiremill.shapes.skeletons_stage import Skeletons
from wiremill.volumes.box import Box, Triple, flip, triple
from wiremill.volumes.contents import glance


class CellSettings(Settings):
    """A table of cells; and with `skeletons`, their nodes with compartments and synapses."""

    chunk_size: Size = (256, 256, 64)
    """The voxels of one task. It never changes the result."""
    min_compartment: Length = 2000
    """The nm of cable that must speak for each change of compartment along a skeleton."""
    max_spine: Length = 5000
    """The most nm of cable from a dendrite's axis to the tip of a spine."""
    layers: Location | None = None
    """The folder of `wiremill layers`. By default cortical layers are fitted, and used if clear."""


@blaming("cells")
def plan(planner: Planner, settings: CellSettings) -> None:
    skeletons = planner.table(Skeletons.outputs[0])
    somata = somata_of(planner, planner.feed("segmentation").box)
    if settings.layers and not somata:
        raise WiremillError("layers needs inputs.somata or nuclei, as a cortical layer is a soma's")
    planner.add(
        Cells(
            output=planner.output,
            segmentation=planner.feed("segmentation"),
            semantic=_semantic(planner) if skeletons else None,
            synapses=planner.synapses(),
            skeletons=skeletons,
            somata=somata,
            given_layers=GivenLayers.open(settings.layers) if settings.layers else None,
            marks=_marks(planner),
            chunk=flip(settings.chunk_size),
            min_compartment=settings.min_compartment,
            max_spine=settings.max_spine,
        )
    )


def _semantic(planner: Planner) -> Feed | None:
    if "semantic" in planner.feeds or not planner.edited_runs:
        return planner.feeds.get("semantic")
    earlier = Overview(planner.edited_runs[0])
    if layer := earlier.layers.get("semantic"):
        return Feed(layer, planner.feed("segmentation").box, glance(layer))
    if any("semantic" in run.spec()["inputs"] for run in planner.edited_runs):
        raise WiremillError(
            f"the inputs.semantic of {earlier.folder.store} has gone or changed since that run"
        )
    return None


def _marks(planner: Planner) -> Marks | None:
    """The cells' statuses: from the journal that the run was made from, then from its own."""
    segmentation, folder = planner.feed("segmentation"), RunFolder(planner.output)
    journal, entries = (planner.output / FOLDER / JOURNAL).url, []
    if is_journal(journal) and folder.fingerprint("segmentation") == segmentation.fingerprint:
        entries = read_journal(journal, segmentation.fingerprint)
    if entries and planner.opened:  # people may have gone on since the run began
        began = cells["facts"].get("marks") if (cells := folder.entries().get(Cells.name)) else None
        entries = entries[: began["entries"] if began else 0]
    history = History(entries)
    unapplied = [end for change in history.changes() for end in (change.a, change.b)]
    places = (
        *_places(History(planner.applied_entries), segmentation.box),
        *_places(history, segmentation.box),
        *_edited(unapplied, segmentation.box),
    )
    has_status = any(status != OUTDATED for _, status in places)
    return Marks(places, len(entries)) if has_status else None


def _places(history: History, volume: Box) -> Iterator[tuple[Triple, str]]:
    for entry in history.entries:
        if entry.action == "status" and history.holds(entry):
            yield flip(entry.places[0].point), entry.value
        ends = [end for row in history.subject(entry).changes for end in row[1:3]]
        yield from _edited(ends, volume)


def _edited(supervoxels: list[int], volume: Box) -> list[tuple[Triple, str]]:
    return [(triple(at), OUTDATED) for at in first_voxels(np.unique(supervoxels), volume)]


@blaming("cells")
def _sources(planner: Planner, settings: CellSettings) -> dict[str, Any]:
    sources = {
        "somata": somata_of(planner, planner.feed("segmentation").box),
        "cells.layers": GivenLayers.open(settings.layers) if settings.layers else None,
        "synapses": planner.synapses(),
        "skeletons": planner.table(Skeletons.outputs[0]),
        "marks": _marks(planner),
    }
    return {name: facts_of(source) for name, source in sources.items()}


def _grows(planner: Planner, settings: CellSettings, name: str, before: Any) -> bool:
    """The table takes in, unasked, results that the run has gained and proofreaders' statuses."""
    return before is None or name == "marks"


CELLS_STEP = Step(
    plan,
    (Cells,),
    optional=("semantic",),
    sources=_sources,
    ignored=("chunk_size", "layers"),
    grows=_grows,
)
