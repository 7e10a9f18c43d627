"""What a stage is."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar, final

from wiremill.engine.fingerprints import NO_FACT, digest_of, fields_of
from wiremill.release import VERSION
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

Resource = Literal["cpu", "gpu", "highmem"]
Runtime = Literal["torch", "onnxruntime"]
T = TypeVar("T")
WORK = ".wiremill"


@dataclass(frozen=True)
class Wave:
    """Tasks that can run in any order, each any number of times.

    `grid` gives each task's box, if it has one. The rest estimate one task: its `memory` in bytes,
    its `seconds`, and its `writes` and `reads` of files that are not a layer's. In a `gpu` slot,
    `runtime` is the library that runs its nets.
    """

    name: str
    count: int
    run: Callable[[int], None]
    memory: float
    seconds: float
    grid: Grid | None = None
    writes: float = 1
    reads: float = 1
    runtime: Runtime = "torch"

    @classmethod
    def over(
        cls, name: str, grid: Grid, run: Callable[[int], None], bytes_per_voxel: float, ns: float
    ) -> Wave:
        """One task for each chunk, at a cost in proportion to its voxels."""
        seconds = grid.bounds.size * ns / 1e9 / len(grid)
        return cls(name, len(grid), run, grid.box(0).size * bytes_per_voxel, seconds, grid)


@dataclass(frozen=True)
class Feed:
    """A layer as a stage's input: the part to use, a stand-in for its content, and its maker.

    `role` is the name under which a plan offers it. A copy has its source's fingerprint as
    `copy_of`, as results that were made from either go with both. Nets see an `inverted`
    image with its contrast reversed, and one `with_margins` without its empty parts. A mask
    with `classes` holds only where it has one of those, and wherever the mask `besides` holds.
    """

    layer: Layer
    box: Box
    fingerprint: str
    maker: str | None = None
    role: str = field(default="", compare=False)
    copy_of: str = ""
    inverted: bool = False
    with_margins: bool = False
    classes: tuple[int, ...] = ()
    besides: Feed | None = None

    @property
    def content(self) -> str:
        return self.copy_of or self.fingerprint

    @property
    def digest(self) -> dict[str, Any]:
        facts = {"fingerprint": self.fingerprint, "bbox": self.box.xyz}
        views = {"inverted": self.inverted, "with_margins": self.with_margins}
        mask = {"classes": list(self.classes), "besides": self.besides and self.besides.digest}
        return facts | {name: value for name, value in (views | mask).items() if value}


@dataclass(frozen=True)
class Table:
    """A folder of numbered Parquet parts as a stage's input, like `Feed` for a layer."""

    store: Store
    parts: int
    fingerprint: str
    maker: str | None = None

    @property
    def digest(self) -> str:
        return self.fingerprint


@dataclass(frozen=True, kw_only=True)
class Stage(ABC):
    """A part of a step, which reads storage and writes storage in waves of tasks.

    A subclass is a frozen dataclass. Its fields are all that its results depend on, and their
    digest is its `fingerprint`. Workers get it by pickle. Its docstring's first line is what
    the progress bars show users. Every stage defines:

    - `name`: under which `run.json` and Airflow know it.
    - `outputs`: every name that it may own in the run's folder.
    - `slots`: every wave that it may have, in order, with the kind of machine for it. Airflow's
      graph is drawn from them, before any spec is known.
    - `waves`: the work.

    Most also define `layers` or `storage`. The other hooks are for special needs: `serves`,
    `owned`, `create`, `provenance`, `feed`, `makes`, `makers`, `count_files`, `extends` and
    `notes`. Each says below when to override it. What is marked `final` is no hook.
    """

    name: ClassVar[str]
    outputs: ClassVar[tuple[str, ...]]
    slots: ClassVar[Mapping[str, Resource]]
    serves: ClassVar[str] = ""
    """For an intermediate result: the stage without which it means nothing, and is not shown."""

    output: Store = field(metadata=NO_FACT)
    """The run's folder."""
    recorded_as: str = field(default="", metadata=NO_FACT)
    """If the folder already holds its result: the fingerprint that it had when that was made."""

    @abstractmethod
    def waves(self) -> list[Wave]:
        """The waves to run, in the order of `slots`. With none, the stage is left out."""

    def layers(self) -> list[Layer]:
        """The layers that its tasks fill. Later stages can read them under their names."""
        return []

    def storage(self) -> float:
        """An estimate of the bytes that it leaves. Override it to count tables and the like."""
        return sum(layer.storage for layer in self.layers())

    def count_files(self) -> int:
        """The number of chunk files that it leaves. Override it if it fills others' layers."""
        return sum(len(layer.files) for layer in self.layers())

    def owned(self) -> tuple[str, ...]:
        """The names that it really makes. Override it if its fields decide among `outputs`.

        A name `LAYER/NAME` lies in another stage's layer, as meshes do, and goes when that does.
        """
        return self.outputs

    def create(self) -> None:
        """Write metadata, once, before the first wave. Override it to write more than layers'."""
        for layer in self.layers():
            layer.create(self.provenance())

    def provenance(self) -> dict[str, Any]:
        """What the `provenance` file of each of its layers says. Override it to add to that."""
        facts = {"task": self.name, "fingerprint": self.fingerprint, **self.facts()}
        return facts | {"version": VERSION}

    def feed(self, layer: Layer) -> Feed:
        """One of its layers as an input of later stages. A copy overrides it to name its source."""
        return Feed(layer, layer.bounds, self.fingerprint, self.name)

    def makes(self) -> dict[str, str]:
        """The content of each of its layers, by role. Override it if one has a second role."""
        return {name: self.feed(layer).content for name, layer in self.own_layers().items()}

    def makers(self) -> set[str]:
        """The names of the stages that it rests on. Override it if its fields do not show all."""
        inputs: list[Feed | Table] = [*self.feeds(), *found_in(self, Table)]
        return {given.maker for given in inputs if given.maker}

    def extends(self, facts: Mapping[str, Any]) -> bool:
        """Whether it can go on from a result with these `facts`. Override it if an input can grow.

        The outputs and `kept` then stay, and it is up to the tasks to see what is still good.
        """
        return False

    def notes(self) -> list[str]:
        """Sentences for the user about its results. It is called once they are all written."""
        return []

    @final
    def facts(self) -> dict[str, Any]:
        """Its fields as JSON, which `run.json` keeps."""
        return fields_of(self)

    @final
    @cached_property
    def fingerprint(self) -> str:
        """The digest of its facts and the release. Only done marks under it count as its own."""
        return self.recorded_as or digest_of([self.name, VERSION, self.facts()])

    @final
    @property
    def scratch(self) -> Store:
        """For files between waves, named `WAVE/INDEX` or `WAVE/INDEX.PART` after their writer."""
        return work_folder(self.output, self.name, self.fingerprint) / "scratch"

    @final
    @property
    def kept(self) -> Store:
        """For files that must outlast the stage, so that a later one that `extends` it has them."""
        return self.output / WORK / self.name / "kept"

    @final
    def table(self, name: str) -> Table:
        """An output as a later stage's input, if each task of the last wave writes a part of it."""
        return Table(self.output / name, self.waves()[-1].count, self.fingerprint, self.name)

    @final
    def own_layers(self) -> dict[str, Layer]:
        """Those of its layers that lie in the run's folder, by their names there."""
        inside = f"{self.output.url}/"
        layers = (layer for layer in self.layers() if layer.store.url.startswith(inside))
        return {layer.store.url.removeprefix(inside): layer for layer in layers}

    @final
    def feeds(self) -> list[Feed]:
        """The layers that it reads: each `Feed` among its fields."""
        return list(found_in(self, Feed))


def work_folder(output: Store, stage: str, fingerprint: str) -> Store:
    return output / WORK / stage / fingerprint


def found_in(value: Any, kind: type[T]) -> Iterator[T]:
    """Each instance of `kind` among the fields of a dataclass, at any depth."""
    if isinstance(value, kind):
        yield value
    if isinstance(value, tuple):
        for item in value:
            yield from found_in(item, kind)
    elif dataclasses.is_dataclass(value):
        for part in dataclasses.fields(value):
            yield from found_in(getattr(value, part.name), kind)
