"""Copy a run's results to places outside its folder."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from wiremill.engine.folder.own_files import is_own
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import SHARD, Layer
from wiremill.volumes.store import Store


@dataclass(frozen=True, kw_only=True)
class Copies(Stage):
    """Copy layers to places outside the run's folder."""

    name = "copies"
    outputs = ()
    slots: ClassVar = {"copy": "cpu"}

    sources: tuple[Feed, ...]
    places: tuple[str, ...]

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.sources[0].box, SHARD if self.output.sharded else (64, 512, 512))

    def layers(self) -> list[Layer]:
        resolution = self.sources[0].layer.resolution
        stores = (Store(url, self.output.sharded) for url in self.places)
        return [Layer.new(store, self.grid, resolution, "uint64") for store in stores]

    def provenance(self) -> dict[str, Any]:
        return super().provenance() | {"of": self.output.url}

    def create(self) -> None:
        for layer in self.layers():
            scale = layer.store / layer.key
            names = (name for name in scale.names() if is_own("", f"{layer.key}/{name}"))
            scale.delete_files(names)
        super().create()

    def waves(self) -> list[Wave]:
        return [Wave.over("copy", self.grid, self.copy, 20, 40 * len(self.places))]

    def copy(self, index: int) -> None:
        box = self.grid.box(index)
        for source, layer in zip(self.sources, self.layers(), strict=True):
            layer.copy_from(source.layer, box)
