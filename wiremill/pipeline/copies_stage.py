"""Copy a run's results to places outside its folder."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

from wiremill.engine.settings import Location, Settings
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store


class CopySettings(Settings):
    """Layers to write elsewhere too. Each place is new, empty, or this run's earlier copy."""

    supervoxels: Location | None = None
    """Where to put the supervoxels."""
    segmentation: Location | None = None
    """Where to put the segmentation."""


@dataclass(frozen=True)
class Copies(Stage):
    name = "copies"
    outputs = ()
    slots: ClassVar = {"copy": "cpu"}

    sources: tuple[Feed, ...]
    places: tuple[str, ...]

    @classmethod
    def of(cls, output: Store, wanted: dict[str, Feed]) -> Self:
        for place in map(Store, wanted):
            place.check_writable()
            others = (output.url, *(url for url in wanted if url != place.url))
            if any(
                f"{a}/".startswith(f"{b}/")
                for url in others
                for a, b in ((url, place.url), (place.url, url))
            ):
                raise WiremillError(f"{place} must lie apart from the output and from other copies")
            ours = (place.get("provenance") or b"").count(
                json.dumps({"of": output.url})[1:-1].encode()
            )
            if not ours and next(place.names(), None):
                raise WiremillError(f"{place} holds files that this run did not copy there")
        return cls(output, tuple(wanted.values()), tuple(wanted))

    @cached_property
    def grid(self) -> Grid:
        return Grid(self.sources[0].box, (64, 512, 512))

    def layers(self) -> list[Layer]:
        resolution = self.sources[0].layer.resolution
        return [Layer.new(Store(place), self.grid, resolution, "uint64") for place in self.places]

    def provenance(self) -> dict[str, Any]:
        return super().provenance() | {"of": self.output.url}

    def create(self) -> None:
        for layer in self.layers():
            layer.store.delete(layer.key)
        super().create()

    def waves(self) -> list[Wave]:
        return [Wave.over("copy", self.grid, self.copy, 20, 40 * len(self.places))]

    def copy(self, index: int) -> None:
        box = self.grid.box(index)
        for source, layer in zip(self.sources, self.layers(), strict=True):
            layer.write(box, source.layer.read(box))
