"""What segmentation costs on real tissue. `benchmarks/octree.py` prints the figures."""

from dataclasses import dataclass, replace

from wiremill.engine.stage import Wave
from wiremill.volumes.grid import Octree

INTERPRETER = 200e6  # bytes, with numpy and numba loaded
CLOSING_LEVELS = 4  # of a staggered octree, whose nodes each get at most as much as level 1's


@dataclass(frozen=True)
class Cost:
    """The memory and time of a stage's tasks.

    A node receives rows for the faces that it closes, and long rows for what outgrew its children:
    neurites, by the area of its three cross-sections, and what waits along them, by its volume.
    """

    leaf_bytes: float  # per voxel, like the next two
    leaf_ns: float
    remap_ns: float
    rows_per_face_voxel: float
    long_rows_per_section_voxel: float
    long_rows_per_voxel: float
    bytes_per_row: float
    ns_per_row: float

    def rows_into(self, tree: Octree, level: int) -> float:
        """The rows that the largest node of `level` receives."""
        sections, voxels = _measure(tree, level)
        long = self.long_rows_per_section_voxel * sections + self.long_rows_per_voxel * voxels
        if tree.is_nested:
            return long + self.rows_per_face_voxel * _open_faces(tree, level)
        return long + self.rows_per_face_voxel * _open_faces(tree, 1) * (level <= CLOSING_LEVELS)


def _measure(tree: Octree, level: int) -> tuple[float, float]:
    """The cross-sections and the volume of a whole node, in voxels."""
    side, leaves = tree.level(level).chunk[0], tree.leaves
    z, y, x = map(min, (side * n for n in leaves.chunk), leaves.bounds.shape)
    return z * y + y * x + x * z, z * y * x


def _open_faces(tree: Octree, level: int) -> float:
    """The area between the nested nodes of the level below, as a share for one of `level`."""
    counts, sides = tree.level(level - 1).shape, tree.leaves.bounds.shape
    area_per_voxel = sum((n - 1) / side for n, side in zip(counts, sides, strict=True))
    return _measure(tree, level)[1] * area_per_voxel


WATERSHED = Cost(18, 30, 23, 0.4, 0.015, 0, 100, 1000)
AGGLOMERATION = Cost(15, 27, 20, 0.04, 0.016, 1e-4, 270, 3000)
BYTES_PER_GROUP_ROW = 300
_PLAN_ROWS_PER_SECTION_VOXEL, _BYTES_PER_PLAN_ROW, _NS_PER_PLAN_ROW = 0.0022, 31, 200
_ROUNDS = 3  # as measured; a real cubic millimetre may take many more


def in_rounds(top: Wave, tree: Octree, least_rows: int, thresholds: int) -> Wave:
    """The `top` wave with the cost of rounds, in which a task may be node, group and planner.

    Each node exchanges a section with each of about as many groups, in two requests.
    """
    rows = max(AGGLOMERATION.rows_into(tree, tree.height), least_rows)
    planned = top.count * _measure(tree, tree.height)[0] * _PLAN_ROWS_PER_SECTION_VOXEL
    memory = INTERPRETER + max(rows * BYTES_PER_GROUP_ROW, planned * _BYTES_PER_PLAN_ROW)
    rounds = _ROUNDS * thresholds
    return replace(
        top,
        memory=max(memory, top.memory),
        seconds=rounds * (2 * top.seconds + planned * _NS_PER_PLAN_ROW / 1e9),
        writes=top.writes + 3 * rounds,
        reads=top.reads + top.count * (2 + 4 * rounds),
    )
