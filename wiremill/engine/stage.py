"""What a stage is."""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, TypeVar

from wiremill.engine.fingerprints import digest_of, fields_of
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
    its `seconds`, and its `writes` and `reads` of files that are not a layer's.
    """

    name: str
    count: int
    run: Callable[[int], None]
    memory: float
    seconds: float
    grid: Grid | None = None
    writes: float = 1
    reads: float = 1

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
    role: str = dataclasses.field(default="", compare=False)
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
    """A part of a step. Its fields are all that its results depend on; see `fingerprints`.

    `slots` names every wave that the stage can have, in order, with its resource; the DAG is drawn
    from them. `outputs` are the names that it owns in the run's folder. A stage whose result
    the folder already holds is `recorded_as` the fingerprint that it had when it was made.
    """

    name: ClassVar[str]
    slots: ClassVar[Mapping[str, Resource]]
    outputs: ClassVar[tuple[str, ...]]
    asks: ClassVar[bool] = False
    rival: ClassVar[str] = ""  # a stage that makes the same result in another way
    serves: ClassVar[str] = ""  # the stage without which its results mean nothing

    output: Store
    recorded_as: str = ""

    @abstractmethod
    def waves(self) -> list[Wave]: ...

    def layers(self) -> list[Layer]:
        """The layers to create before the first wave."""
        return []

    def owned(self) -> tuple[str, ...]:
        """The names that this very stage makes. `LAYER/NAME` is attached to another's layer."""
        return self.outputs

    def own_layers(self) -> dict[str, Layer]:
        """Those of its layers that lie in the run's folder, by their names there."""
        inside = f"{self.output.url}/"
        own = (layer for layer in self.layers() if layer.store.url.startswith(inside))
        return {layer.store.url.removeprefix(inside): layer for layer in own}

    def makes(self) -> dict[str, str]:
        """The content that it gives the folder in each role; see `currency`."""
        return {name: self.feed(layer).content for name, layer in self.own_layers().items()}

    def create(self) -> None:
        """Write the metadata, before the first wave."""
        for layer in self.layers():
            layer.create(self.provenance())

    def provenance(self) -> dict[str, Any]:
        facts = {"task": self.name, "fingerprint": self.fingerprint, **self.facts()}
        return facts | {"version": VERSION}

    def storage(self) -> float:
        """An estimate of the bytes written."""
        return sum(layer.storage for layer in self.layers())

    def count_files(self) -> int:
        """Those of the layers that it fills."""
        return sum(len(layer.files) for layer in self.layers())

    def facts(self) -> dict[str, Any]:
        return fields_of(self, without=("output", "recorded_as"))

    @cached_property
    def fingerprint(self) -> str:
        """Done marks lie under it, so no other settings, inputs or release take them up."""
        return self.recorded_as or digest_of([self.name, VERSION, self.facts()])

    def extends(self, facts: Mapping[str, Any]) -> bool:
        """For a stage whose input can grow: whether it can go on from a result with these `facts`.

        The outputs and `kept` then stay, and it is up to the tasks to see what is still good.
        """
        return False

    @property
    def kept(self) -> Store:
        return self.output / WORK / self.name / "kept"

    @property
    def runtime(self) -> Runtime:
        """What runs the nets of its `gpu` waves."""
        return "torch"

    def notes(self) -> list[str]:
        """What the user should know of its results, once it is done."""
        return []

    def question(self) -> list[str]:
        """What a person must approve before a stage that `asks` can pass."""
        return []

    def approve(self) -> None:
        raise NotImplementedError

    @property
    def scratch(self) -> Store:
        """For files between waves, named `WAVE/INDEX` or `WAVE/INDEX.PART` after their writer."""
        return work_folder(self.output, self.name, self.fingerprint) / "scratch"

    def feed(self, layer: Layer) -> Feed:
        return Feed(layer, layer.bounds, self.fingerprint, self.name)

    def table(self, name: str) -> Table:
        """One of its outputs, of which the last wave's tasks each write a part."""
        return Table(self.output / name, self.waves()[-1].count, self.fingerprint, self.name)

    def feeds(self) -> list[Feed]:
        return list(found_in(self, Feed))

    def makers(self) -> set[str]:
        """The stages whose results this one reads."""
        inputs: list[Feed | Table] = [*self.feeds(), *found_in(self, Table)]
        return {given.maker for given in inputs if given.maker}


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
        for field in dataclasses.fields(value):
            yield from found_in(getattr(value, field.name), kind)
