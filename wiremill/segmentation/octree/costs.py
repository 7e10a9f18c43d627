"""What segmentation costs on real tissue. `benchmarks/octree.py` prints the figures."""

from dataclasses import dataclass

from wiremill.volumes.grid import Octree

INTERPRETER = 200e6  # bytes, with numpy and numba loaded


@dataclass(frozen=True)
class Cost:
    """A node passes up rows in proportion to the area of its open faces."""

    leaf_bytes: float  # per voxel, like the next two
    leaf_ns: float
    remap_ns: float
    rows_per_face_voxel: float
    bytes_per_row: float
    ns_per_row: float

    def rows_left(self, tree: Octree, level: int) -> float:
        """The rows that all the nodes of `level` pass up."""
        grid = tree.level(level)
        sides = zip(grid.shape, grid.bounds.shape, strict=True)
        open_faces = sum((count - 1) * grid.bounds.size / side for count, side in sides)
        return self.rows_per_face_voxel * open_faces

    def rows_into(self, tree: Octree, level: int) -> float:
        """The rows that the largest node of `level` receives from its children."""
        share = tree.level(level).box(0).size / tree.leaves.bounds.size
        return self.rows_left(tree, level - 1) * share


WATERSHED = Cost(18, 30, 23, 0.4, 100, 1000)
AGGLOMERATION = Cost(15, 27, 20, 0.04, 270, 3000)
