"""What segmentation costs on real tissue. `benchmarks/octree.py` prints the figures."""

from dataclasses import dataclass

from wiremill.volumes.grid import Octree

INTERPRETER = 200e6  # bytes, with numpy and numba loaded


@dataclass(frozen=True)
class Cost:
    """A node passes up rows in proportion to the area of its open faces and to its volume."""

    leaf_bytes: float  # per voxel
    leaf_ns: float
    remap_ns: float
    rows_per_face_voxel: float
    rows_per_voxel: float
    bytes_per_row: float = 400
    ns_per_row: float = 1500

    def rows_into(self, tree: Octree, level: int) -> float:
        """The rows that the largest node of `level` receives from its children."""
        children = tree.level(level - 1)
        child, node = children.box(0), tree.level(level).box(0)
        sides = zip(children.shape, child.shape, strict=True)
        faces = sum(min(count - 1, 2) * child.size / side for count, side in sides)
        return (faces * self.rows_per_face_voxel / child.size + self.rows_per_voxel) * node.size


WATERSHED = Cost(16, 35, 25, 0.1, 0)
AGGLOMERATION = Cost(16, 35, 25, 0.01, 1e-4)
