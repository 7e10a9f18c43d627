"""The `inputs` key of a run spec, and the planner that knows them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from wiremill.alignment.sections import TileSections
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.planner import Planner, T
from wiremill.engine.settings import Settings
from wiremill.engine.stage import Feed
from wiremill.pipeline.inputs import Inputs
from wiremill.proofreading.journal import Entry
from wiremill.volumes.box import Box
from wiremill.volumes.store import Store


class RunPlanner(Planner):
    """For the steps that need more of the spec than their own settings.

    `steps` are the settings by key, resolved so far. `opened`: the run already has its folder.
    With `edit`, `edited_runs` lead back to the first, `applied_entries` are the journal's that the
    run is made from, and `spare` lets a stage take from the first run what no edit has touched.
    """

    def __init__(
        self,
        output: Store,
        given: Mapping[str, Feed],
        *,
        inputs: Inputs,
        bbox: Box | None,
        steps: Mapping[str, Settings],
        opened: bool,
    ) -> None:
        recorded = RunFolder(output).entries()
        super().__init__(output, given, recorded, invert=bool(inputs.invert))
        self.inputs, self.bbox, self.steps = inputs, bbox, steps
        self.opened = opened
        self.stitched: TileSections | None = None
        self.edited_runs: Sequence[RunFolder] = ()
        self.applied_entries: Sequence[Entry] = ()
        self.spare: Callable[[Any], Any] = lambda stage: stage
        self.tiles: TileSet | None = None

    def add(self, stage: T) -> T:
        return super().add(self.spare(stage))
