"""Build a plan, stage by stage."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from wiremill.engine.folder.entries import entry_of
from wiremill.engine.folder.record import Entries, StageEntry
from wiremill.engine.folder.run_folder import count_parts
from wiremill.engine.stage import Feed, Stage, Table
from wiremill.errors import WiremillError
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

MAX_TASKS = 10**9
T = TypeVar("T", bound=Stage)


class Planner:
    """The stages so far, and the layers that the next one can read, by their roles.

    `stages` are those to run. `entries` describe those and the kept ones, in order. `recorded` are
    the entries that the folder has, and `is_made` says whether one of them already is the result of
    a stage that is added.
    """

    def __init__(
        self, output: Store, given: Mapping[str, Feed], recorded: Entries, *, invert: bool = False
    ) -> None:
        self.output, self.recorded, self.invert = output, recorded, invert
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
        """As they are now: a later `add` does not change what this returned."""
        return dict(self._feeds)

    @property
    def feeds_for_nets(self) -> Mapping[str, Feed]:
        """The same, but for the image, which nets must see with dark membranes."""
        return self._feeds | {"image": self.for_nets("image")}

    def for_nets(self, role: str) -> Feed:
        return self.as_nets_see(self.feed(role))

    def as_nets_see(self, feed: Feed) -> Feed:
        """An image that the run aligned comes with masks, which cover its margins."""
        return replace(feed, inverted=self.invert, with_margins=not feed.maker)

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

    def keep_step(self, step: "Step", stages: list[str], settings: object) -> None:
        """Take a finished step, with these recorded `stages`, as the folder has it."""
        for name in stages:
            self.keep(name)
        step.if_kept(self, settings)

    def entry(self, result: str) -> StageEntry | None:
        """That of the stage so far, kept or not, which has `result` among its outputs."""
        return next((e for e in self.entries.values() if result in e["outputs"]), None)

    def table(self, result: str, wave: str = "") -> Table | None:
        """A table of a stage so far. `wave` writes it, if the stage's last does not."""
        for stage, entry in self.entries.items():
            if result in entry["outputs"]:
                parts = count_parts(entry, wave)
                return Table(self.output / result, parts, str(entry["fingerprint"]), stage)
        return None


@dataclass(frozen=True)
class Step:
    """A key of the spec: the function that plans it, and all `stages` that it may add, in order.

    Each function takes the planner and the step's settings. The other fields tell when a finished
    step is kept; see `pipeline.reuse`. The layers that its stages read count without being named.

    - `defaults`: gives the values that its models choose for keys that the spec leaves out.
    - `optional`: the roles of layers that it reads only if a spec has them.
    - `sources`: gives its other inputs, such as files, each as a digest under a name for users.
    - `ignored`: the keys of its settings that change no result, or that `sources` stand for.
    - `grows`: whether an input, given by its name and recorded value, has only been added to. The
      step then goes on unasked.
    - `renews`: it only restates other results, so it may replace its own unasked.
    - `if_kept`: tells the planner what later steps need to know, as `plan` would have.
    """

    plan: Callable[[Any, Any], object]
    stages: tuple[type[Stage], ...]
    defaults: Callable[[Any, Any], Mapping[str, Any]] = lambda planner, settings: {}
    optional: tuple[str, ...] = ()
    sources: Callable[[Any, Any], Mapping[str, Any]] = lambda planner, settings: {}
    ignored: tuple[str, ...] = ()
    grows: Callable[[Any, Any, str, Any], bool] = lambda planner, settings, name, before: False
    renews: bool = False
    if_kept: Callable[[Any, Any], object] = lambda planner, settings: None


def net_step(plan: Callable[[Any, Any], object], *stages: type[Stage]) -> Step:
    """A step that only runs a net over the image."""
    ignored = "chunk_size", "external.trusted"
    return Step(plan, stages, optional=MASKS, sources=image_view, ignored=ignored)


MASKS = ("input_mask", "output_mask")


def is_new(planner: Planner, settings: object, name: str, before: Any) -> bool:
    """The `grows` of a step whose result only gains by an input that it did not have."""
    return before is None


def image_view(planner: Planner, settings: object = None) -> dict[str, Any]:
    """The sources of a step with nets: how they are shown the image."""
    return {"inputs.invert": planner.invert}


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the spec's key before the message of an error."""
    try:
        yield
    except WiremillError as error:
        raise WiremillError(f"{key}: {error}") from None
