"""Build a plan, stage by stage."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from wiremill.alignment.sections import TileSections
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.engine.folder.entries import entry_of
from wiremill.engine.folder.record import StageEntry
from wiremill.engine.folder.run_folder import RunFolder, count_parts
from wiremill.engine.settings import Settings
from wiremill.engine.stage import Feed, Stage, Table
from wiremill.errors import WiremillError
from wiremill.pipeline.inputs import Inputs
from wiremill.proofreading.journal import Entry
from wiremill.synapses.table import SYNAPSES
from wiremill.volumes.box import Box
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

MAX_TASKS = 10**9
T = TypeVar("T", bound=Stage)


class Planner:
    """The stages of a plan so far, and the layers that the next one can read.

    A layer is offered under a *role*, such as `image`: first the given ones, and then each stage's
    under their names. A step's `plan` asks for its inputs with `feed` and `table`, and calls `add`.

    - `inputs`, `bbox` and `steps` are the spec's; the last are its settings by key.
    - `opened`: the run already has its folder, so this is a worker's plan.
    - `stages` are those to run. `entries` describe those and the kept ones, in order.
    - `recorded` are the folder's entries, and `is_made` says whether one is a new stage's result.
    - `notes` are shown to the user. Each of `remember` is called when the run opens its folder.
    - `stitch` leaves its `tiles` and the `stitched` sections here, for `align`.
    - `edit` leaves the `edited_runs`, back to the first; the journal's `applied_entries`; and
      `spare`, which lets a stage take from the first run what no edit has touched.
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
        self.output, self.recorded, self.opened = output, RunFolder(output).entries(), opened
        self.inputs, self.bbox, self.steps = inputs, bbox, steps
        self.tiles: TileSet | None = None
        self.stitched: TileSections | None = None
        self.edited_runs: Sequence[RunFolder] = ()
        self.applied_entries: Sequence[Entry] = ()
        self.spare: Callable[[Any], Any] = lambda stage: stage
        self.is_made: Callable[[Stage], bool] = lambda stage: False
        self.stages: list[Stage] = []
        self.entries: dict[str, StageEntry] = {}
        self.notes: list[str] = []
        self.remember: list[Callable[[], None]] = []
        self._feeds: dict[str, Feed] = {}
        for role, feed in given.items():
            self.offer(role, feed)
        self.given = self.feeds

    @property
    def feeds(self) -> Mapping[str, Feed]:
        """The layers by their roles, as they are now: a later `add` does not change the result."""
        return dict(self._feeds)

    @property
    def feeds_for_nets(self) -> Mapping[str, Feed]:
        """The layers by their roles, with the image as nets must see it."""
        return self._feeds | {"image": self.for_nets("image")}

    def for_nets(self, role: str) -> Feed:
        return self.as_nets_see(self.feed(role))

    def as_nets_see(self, feed: Feed) -> Feed:
        """An image with dark membranes, and without empty margins unless masks cover those."""
        return replace(feed, inverted=bool(self.inputs.invert), with_margins=not feed.maker)

    def feed(self, role: str) -> Feed:
        if role not in self._feeds:
            raise WiremillError(f"it needs inputs.{role}, or a stage that makes that")
        return self._feeds[role]

    def offer(self, role: str, feed: Feed) -> None:
        self._feeds[role] = replace(feed, role=role)

    def mask_out(self, role: str, classes: tuple[int, ...]) -> None:
        """Add some classes of a layer to the output mask. They keep the role of that layer."""
        earlier = self._feeds.get("output_mask")
        self._feeds["output_mask"] = replace(self.feed(role), classes=classes, besides=earlier)

    def withdraw(self, role: str) -> Feed | None:
        return self._feeds.pop(role, None)

    def add(self, stage: T) -> T:
        """Append `stage`, unless it has no work, and offer its layers under their names.

        Go on with the stage that is returned: if the folder has its result, that is the kept one.
        """
        stage = self.spare(stage)
        if not (waves := stage.waves()):
            return stage
        if (tasks := max(wave.count for wave in waves)) > MAX_TASKS:
            raise WiremillError(f"{stage.name} would have {tasks:,} tasks; choose larger chunks")
        if self.is_made(stage):
            self.keep(stage.name)
            return replace(stage, recorded_as=str(self.recorded[stage.name]["fingerprint"]))
        self.stages.append(stage)
        self.entries[stage.name] = entry_of(stage, self.recorded)
        for name, layer in stage.own_layers().items():
            self.offer(name, stage.feed(layer))
        return stage

    def keep(self, stage: str) -> None:
        """Take a finished stage as the folder has it, and offer its layers under their names."""
        entry = self.entries[stage] = self.recorded[stage]
        fingerprint = str(entry["fingerprint"])
        for name, content in entry["makes"].items():
            if name.partition("/")[0] in entry["outputs"]:
                layer = replace(Layer.open((self.output / name).url), own=True)
                copy_of = "" if content == fingerprint else content
                self.offer(name, Feed(layer, layer.bounds, fingerprint, stage, copy_of=copy_of))

    def entry(self, result: str) -> StageEntry | None:
        """The entry of the stage so far, kept or not, which has `result` among its outputs."""
        return next((e for e in self.entries.values() if result in e["outputs"]), None)

    def table(self, result: str, wave: str = "") -> Table | None:
        """A table of a stage so far. `wave` writes it, if the stage's last does not."""
        for stage, entry in self.entries.items():
            if result in entry["outputs"]:
                parts = count_parts(entry, wave)
                return Table(self.output / result, parts, str(entry["fingerprint"]), stage)
        return None

    def synapses(self) -> Table | None:
        """The table of synapses, if a stage so far makes it."""
        return self.table(SYNAPSES, wave="merge")
