"""Read a run's meshes and skeletons, and name the shard if one is damaged.

The format has no checksum. So damage shows as a wrong layout, or as a shape that cannot be.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from wiremill.errors import DamagedFileError, WiremillError
from wiremill.shapes.skeletons_stage import decode_skeleton
from wiremill.volumes.id_shards import damaged_shard, read_places, read_value, shard_of
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

_CACHED_TABLES = 16


class StoredShapes:
    """The shapes in the folder `store`, which lies in that of their segmentation."""

    def __init__(self, store: Store) -> None:
        self._store, self._segmentation = store, Store.holding(store.url)[0]
        self._places = lru_cache(_CACHED_TABLES)(lambda n: read_places(store, n, self._shards))

    def skeleton(self, segment: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A segment's (n, 3) nodes, z, y, x in nm, their (n,) radii, and its (m, 2) edges."""
        return decode_skeleton(self.checked_skeleton(segment, self._read(segment)[1]))

    def checked_skeleton(self, segment: int, data: bytes) -> bytes:
        """`data`, which is a segment's value in its shard, if that is a possible skeleton."""
        count, links = (int.from_bytes(data[at : at + 4], "little") for at in (0, 4))
        if not count or len(data) != 8 + 16 * count + 8 * links:
            raise self._damaged(segment)
        with np.errstate(invalid="ignore"):  # garbage may be NaN
            nodes, radii, edges = decode_skeleton(data)
            if not (self._holds(nodes, 0) and (radii >= 0).all() and (edges < count).all()):
                raise self._damaged(segment)
        return data

    def mesh(self, segment: int) -> tuple[np.ndarray, np.ndarray]:
        """A segment's finest mesh: its (n, 3) vertices, x, y, z in nm, and its (m, 3) faces."""
        import DracoPy
        from cloudvolume import Mesh
        from cloudvolume.datasource.precomputed.mesh import multilod
        from cloudvolume.exceptions import MeshDecodeError

        fragments, head = self._read(segment)
        transform = np.reshape([*self._info["transform"], 0, 0, 0, 1], (4, 4))
        sizes = _fragment_bytes(head)
        if not sizes or sum(sizes) != len(fragments):
            raise self._damaged(segment)
        try:
            manifest = multilod.MultiLevelPrecomputedMeshManifest.from_binary(head, segment)
            bits, finest = self._info["vertex_quantization_bits"], fragments[: sizes[0]]
            with np.errstate(all="ignore"):
                parts = multilod.extract_lod_meshes(manifest, 0, finest, bits, transform)
                mesh = Mesh.concatenate(*parts[segment])
        except (MeshDecodeError, DracoPy.FileTypeException, ValueError, AttributeError):
            raise self._damaged(segment) from None
        margin = 2 * transform.diagonal().max()  # a surface follows blocks, which may stick out
        if not self._holds(mesh.vertices[:, ::-1], margin):
            raise self._damaged(segment)
        if not len(mesh.faces) or mesh.faces.max() >= len(mesh.vertices):
            raise self._damaged(segment)
        return mesh.vertices, mesh.faces

    @cached_property
    def _info(self) -> dict[str, Any]:
        if (info := self._store.get_json("info")) is None:
            raise DamagedFileError((self._store / "info").url, "is missing")
        return dict(info)

    @cached_property
    def _shards(self) -> int:
        return 1 << int(self._info["sharding"]["shard_bits"])

    @cached_property
    def _corners(self) -> np.ndarray:
        """The segmentation's lowest and highest point: (2, 3), z, y, x in nm."""
        layer = Layer.open(self._segmentation.url)
        return np.asarray(np.multiply([layer.bounds.start, layer.bounds.stop], layer.resolution))

    def _holds(self, points: np.ndarray, margin: float) -> bool:
        """Whether the (n, 3) `points`, z, y, x, lie within `margin` of the segmentation, in nm."""
        low, high = self._corners
        return bool(((points >= low - margin) & (points <= high + margin)).all())

    def _shard(self, segment: int) -> int:
        return int(shard_of(np.array([segment], np.uint64), self._shards)[0])

    def _read(self, segment: int) -> tuple[bytes, bytes]:
        shard = self._shard(segment)
        if (place := self._places(shard).get(segment)) is None:
            raise WiremillError(f"{self._segmentation} has no segment {segment}")
        return read_value(self._store, shard, self._shards, place)

    def _damaged(self, segment: int) -> DamagedFileError:
        problem = f"the shape of segment {segment} is garbled"
        return damaged_shard(self._store, self._shard(segment), self._shards, problem)


def _fragment_bytes(manifest: bytes) -> list[int]:
    """The bytes that a mesh's manifest gives each level's fragments; nothing if it is garbled."""
    if len(manifest) < 28 or len(manifest) % 4:
        return []
    words = np.frombuffer(manifest, "<u4")
    levels = int(words[6])
    start, sizes = 7 + 5 * levels, []
    for count in words[start - levels : start].tolist():
        sizes.append(int(words[start + 3 * count : start + 4 * count].sum()))
        start += 4 * count
    return sizes if start == len(words) else []
