"""A webKnossos dataset in Zarr 3: the image, the supervoxels, and the cells as agglomerates."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar, NamedTuple

import numpy as np

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.stage import Feed, Stage, Wave
from wiremill.exports.agglomerates import agglomerates
from wiremill.proofreading.graph import CONTACT, Graph, with_weights
from wiremill.proofreading.origin import Origin
from wiremill.proofreading.stored_graph import Members, within_segments
from wiremill.volumes.box import Box, flip, triple
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.grid import Grid
from wiremill.volumes.importers.webknossos import PROPERTIES
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store
from wiremill.volumes.tables import read_parts

NAMES = "agglomerates.csv"
_MAPPING = "agglomerate_view_wiremill"
_BUCKET, _SHARD = 32, 256  # voxels along a side


class _Mag(NamedTuple):
    """One scale of a layer, whose voxels are `factor` of the finest. `box` is the part to copy."""

    layer_name: str
    source: Layer
    factor: np.ndarray
    box: Box

    @property
    def path(self) -> str:
        sides = flip(self.factor.tolist())
        name = "-".join(map(str, sides if len(set(sides)) > 1 else sides[:1]))
        return f"{self.layer_name}/{name}"


@dataclass(frozen=True, kw_only=True)
class Webknossos(Stage):
    """Write a dataset for proofreading in webKnossos.

    The dataset's supervoxels are numbered from 1 without gaps. `scales` pairs each layer's name
    with each of its voxel sizes, as z, y, x in nm.
    """

    name = "webknossos"
    outputs = (PROPERTIES, "color", "segmentation", NAMES)
    slots: ClassVar = {"graph": "highmem", "voxels": "cpu"}

    supervoxels: Feed
    segmentation: Feed
    image: Feed | None
    scales: tuple[tuple[str, tuple[float, float, float]], ...]

    def owned(self) -> tuple[str, ...]:
        return tuple(name for name in self.outputs if self.image or name != "color")

    @cached_property
    def mags(self) -> list[_Mag]:
        found, box = [], self.supervoxels.box
        for name, resolution in self.scales:
            feed = self.image if name == "color" and self.image else self.supervoxels
            source = Layer.open(
                feed.layer.store.url, resolution=resolution, fill_missing=feed.layer.fill_missing
            )
            factor = np.rint(np.divide(resolution, self.supervoxels.layer.resolution)).astype(int)
            scaled = Box(triple(box.start // factor), triple(-(box.stop // -factor)))
            found.append(_Mag(name, source, factor, scaled & source.bounds))
        return found

    @cached_property
    def shift(self) -> np.ndarray:
        """The z, y, x voxels that are added to every place, as webKnossos has none below 0."""
        step = np.max([mag.factor for mag in self.mags], 0)
        return -(np.minimum(self.supervoxels.box.start, 0) // step) * step

    def notes(self) -> list[str]:
        moved = ", ".join(map(str, flip(self.shift)))
        note = f"webKnossos has no negative coordinates, so {moved} is added to all"
        return [note] if self.shift.any() else []

    def storage(self) -> float:
        return 1.5 * self.supervoxels.box.size

    def waves(self) -> list[Wave]:
        count = sum(len(self._shards(mag)) for mag in self.mags)
        return [
            Wave("graph", 1, self.write_graph, 5e8 + 0.1 * self.supervoxels.box.size, 5),
            Wave("voxels", count, self.write_voxels, 9e8, 1),
        ]

    def write_graph(self, index: int) -> None:
        """Write the agglomerate file, the table of its ids, and the dataset's properties."""
        import zarr

        origin = Origin.of(RunFolder(Store.holding(self.segmentation.layer.store.url)[0]))
        members, table = Members.of(origin.first, self.supervoxels.layer), origin.region_graph.store
        with TemporaryDirectory(prefix="wiremill-") as folder:
            contacts = within_segments(members, table, Path(folder, "contacts"))
            graph = Graph(members.ids, members.segments, lambda: contacts)
            graph.apply(with_weights(origin.edits, read_parts(table, CONTACT)))
            cells, arrays = agglomerates(graph, self.supervoxels.box, self.shift)
        self.scratch.put_arrays("graph/0", {"ids": np.sort(graph.ids)})
        numbered = enumerate(cells[1:].tolist(), 1)
        self.output.put(NAMES, to_csv(("agglomerate", "segment"), numbered))
        about = {"artifact_schema_version": 4, "artifact_class": "AgglomerateViewArtifact"}
        with _files_for(self.output / f"segmentation/agglomerates/{_MAPPING}") as files:
            group = zarr.create_group(files, attributes={"voxelytics": about})
            for name, array in arrays.items():
                group.create_array(
                    name,
                    data=array,
                    chunks=(1 << 15, *array.shape[1:]),
                    config={"write_empty_chunks": True},
                )
        self.output.put_json(PROPERTIES, self._properties(len(graph.ids) - 1))

    def write_voxels(self, index: int) -> None:
        """Copy one shard. `index` counts through the shards of one scale after another."""
        import zarr
        from zarr.codecs import TransposeCodec

        for mag in self.mags:
            if index < len(shards := self._shards(mag)):
                break
            index -= len(shards)
        offset, dtype = self.shift // mag.factor, self._dtype(mag)
        there = shards.box(index) & Box.at(mag.box.start + offset, mag.box.shape)
        here = Box.at(there.start - offset, there.shape)
        if mag.layer_name == "color":
            voxels = mag.source.read(here)
        else:
            labels, ids = mag.source.read_labels(here)
            voxels = np.searchsorted(_all_ids(self.scratch), ids).astype(dtype)[labels]
        with _files_for(self.output / mag.path, metadata=index == 0) as files:
            array = zarr.create_array(
                files,
                shape=(1, *flip(shards.bounds.stop)),
                dtype=dtype,
                chunks=(1, *[_BUCKET] * 3),
                shards=(1, *[_SHARD] * 3),
                filters=[TransposeCodec(order=(3, 2, 1, 0))],
                dimension_names=("c", "x", "y", "z"),
            )
            z, y, x = there.within(Box.at((0, 0, 0), there.stop))
            array[0, x, y, z] = voxels.T

    def _dtype(self, mag: _Mag) -> str:
        return mag.source.dtype if mag.layer_name == "color" else "uint32"

    def _shards(self, mag: _Mag) -> Grid:
        """The shards that hold a scale's voxels. They lie on a grid that starts at the origin."""
        start, stop = np.add([mag.box.start, mag.box.stop], self.shift // mag.factor)
        corners = triple(start // _SHARD * _SHARD), triple(-(stop // -_SHARD) * _SHARD)
        return Grid(Box(*corners), (_SHARD, _SHARD, _SHARD))

    def _properties(self, largest: int) -> dict[str, Any]:
        box, layers = self.supervoxels.box, dict[str, dict[str, Any]]()
        bounds = dict(zip(("width", "height", "depth"), flip(box.shape), strict=True))
        for mag in self.mags:
            layer = {
                "name": mag.layer_name,
                "category": mag.layer_name,
                "boundingBox": {"topLeft": flip((box.start + self.shift).tolist()), **bounds},
                "dataFormat": "zarr3",
                "elementClass": self._dtype(mag).replace("float32", "float"),
                "numChannels": 1,
                "mags": [],
            }
            order = {"c": 0, "x": 1, "y": 2, "z": 3}
            entry = {"mag": flip(mag.factor.tolist()), "path": f"./{mag.path}", "axisOrder": order}
            layers.setdefault(mag.layer_name, layer)["mags"].append(entry)
        mapping = {"name": _MAPPING, "path": f"./segmentation/agglomerates/{_MAPPING}"}
        layers["segmentation"] |= {
            "largestSegmentId": largest,
            "attachments": {"agglomerates": [mapping | {"dataFormat": "zarr3"}]},
        }
        return {
            "version": 1,
            "id": {"name": Store.holding(self.output.url)[1], "team": ""},
            "scale": {"factor": flip(self.supervoxels.layer.resolution), "unit": "nanometer"},
            "dataLayers": list(layers.values()),
        }


def scales_of(name: str, layer: Layer) -> list[tuple[str, tuple[float, float, float]]]:
    """`name` with each voxel size of `layer` that webKnossos can show: its own, times 2**n."""
    sizes = [scale.resolution for scale in Layer.open_scales(layer.store.url)]
    powers = (np.log2(np.divide(size, layer.resolution)) for size in sizes)
    fitting = (np.allclose(power, power.round().clip(0), atol=1e-3) for power in powers)
    return [(name, size) for size, fits in zip(sizes, fitting, strict=True) if fits]


@contextmanager
def _files_for(store: Store, metadata: bool = True) -> Iterator[dict[str, Any]]:
    """A dictionary for Zarr to write into, whose files then reach `store` as all others do."""
    yield (files := dict[str, Any]())
    for name, data in files.items():
        if metadata or name != "zarr.json":
            store.put(name, data.to_bytes())


@lru_cache(maxsize=1)
def _all_ids(scratch: Store) -> np.ndarray:
    return scratch.get_arrays("graph/0")["ids"]
