"""The stages that make a new run from an earlier one and a file of edits."""

from wiremill.engine.folder import RunFolder
from wiremill.engine.planner import Planner, Step, blaming
from wiremill.engine.settings import Location, Settings
from wiremill.errors import WiremillError
from wiremill.proofreading.edit_stage import EDITS, Editing
from wiremill.proofreading.edits import read_edits
from wiremill.synapses.connectome_stage import ConnectomeStage
from wiremill.synapses.table import ASSIGNMENTS, SYNAPSES
from wiremill.volumes.store import Store


class EditSettings(Settings):
    """Merges and cuts on an earlier run's supervoxel graph. `wiremill edit` fills this in."""

    run: Location
    """The earlier run's folder, which stays as it is. It may itself come from edits."""
    file: Location
    """A CSV file of edits."""


@blaming("edit")
def plan_edits(planner: Planner, settings: EditSettings) -> None:
    """Edits of an edited run are applied, after its own, to the run that has the supervoxels."""
    output = planner.output
    earlier = origin = RunFolder.at(settings.run)
    files, seen = [settings.file], {output}
    while origin.store not in seen and (edit := origin.spec().get("edit")):
        seen.add(origin.store)
        origin = RunFolder.at(edit["run"])
    if origin.store in seen:
        raise WiremillError("edits never change the run that they apply to; choose another output")
    if Store.holding(settings.file) == (output, EDITS):
        raise WiremillError(
            f"the run would replace {Store(settings.file)}; copy it elsewhere first"
        )
    supervoxels, segmentation = (origin.feed(n, "segment") for n in ("supervoxels", "segmentation"))
    if origin != earlier:
        files.insert(0, earlier.result(EDITS, "edit").url)
        if earlier.facts(EDITS)["source"]["fingerprint"] != segmentation.fingerprint:
            raise WiremillError(
                f"{origin.store} has changed since {earlier.store} was made from it"
            )

    edits = tuple(edit for file in files for edit in read_edits(file, supervoxels.layer))
    contacts = origin.table("region_graph.parquet", "segment")
    editing = Editing(
        output=output, source=segmentation, supervoxels=supervoxels, contacts=contacts, edits=edits
    )
    planner.add(editing)
    if origin.has(SYNAPSES):
        rules = origin.facts(SYNAPSES)
        planner.add(
            ConnectomeStage(
                output=output,
                segmentation=planner.feed("segmentation"),
                assignments=origin.table(ASSIGNMENTS, "synapses"),
                renaming=editing.renaming,
                merge_distance=rules["merge_distance"],
                autapses=rules["autapses"],
                orient=rules["orient"],
            )
        )


EDIT = Step(plan_edits, Editing)
