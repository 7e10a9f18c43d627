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

    def rows_left(self, tree: Octree, level: int) -> float:
        """The rows that all the nodes of `level` pass up."""
        grid = tree.level(level)
        sides = zip(grid.shape, grid.bounds.shape, strict=True)
        open_faces = sum((count - 1) * grid.bounds.size / side for count, side in sides)
        inner = self.rows_per_voxel * grid.bounds.size if open_faces else 0
        return self.rows_per_face_voxel * open_faces + inner

    def rows_into(self, tree: Octree, level: int) -> float:
        """The rows that the largest node of `level` receives from its children."""
        share = tree.level(level).box(0).size / tree.leaves.bounds.size
        return self.rows_left(tree, level - 1) * share


WATERSHED = Cost(16, 35, 25, 0.1, 0)
AGGLOMERATION = Cost(16, 35, 25, 0.01, 1e-4)
