"""Pack a box with branching dendrites and axons. Lengths are in nanometres."""

from dataclasses import dataclass

import cc3d
import numba
import numpy as np
from scipy import ndimage

from wiremill.volumes.box import Resolution, Triple

_STEP = 36.0
_REACH = 170.0  # how far past its own radius a neurite swells into free space
_CANDIDATES = 14
_SMALLEST_CELL = 600  # voxels


@dataclass(frozen=True)
class Habit:
    """How a kind of neurite grows."""

    radius: tuple[float, float]
    swelling: float  # how many times wider it gets at a bouton or a spine head
    length: float
    branching: float  # per step
    branch: "Habit | None" = None


SPINE = Habit((30, 45), 3.2, 620, 0)
DENDRITE = Habit((150, 300), 1.1, 9000, 0.12, SPINE)
COLLATERAL = Habit((35, 55), 2.6, 3000, 0)
AXON = Habit((42, 70), 3.2, 9000, 0.006, COLLATERAL)


def grow(
    shape: Triple, spacing: Resolution, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Labels that fill the box with connected cells, and whether each label is a dendrite."""
    space = _Space(shape, spacing, rng)
    extent = np.multiply(shape, spacing)
    dendrites = max(2, round(np.prod(extent) ** (2 / 3) / 1.1e6))
    cells = 0
    while True:
        seed, room = space.roomiest()
        if room < 80 and cells > dendrites:
            break
        cells += 1
        habit = DENDRITE if cells <= dendrites else AXON
        heading = rng.normal(size=3)
        space.claim(cells, space.trace(seed, heading, habit) + space.trace(seed, -heading, habit))
    labels = _connected(space.owner, spacing)
    dendritic = (space.owner > 0) & (space.owner <= dendrites)
    votes = np.bincount(labels.ravel(), dendritic.ravel())
    return labels, 2 * votes > np.bincount(labels.ravel())


class _Space:
    """For each voxel, the distance to the nearest neurite's surface and that neurite's label."""

    def __init__(self, shape: Triple, spacing: Resolution, rng: np.random.Generator) -> None:
        self.room = np.full(shape, _REACH, np.float32)
        self.owner = np.zeros(shape, np.uint32)
        self.spacing = np.array(spacing, float)
        self.extent = self.spacing * shape
        self.rng = rng

    def roomiest(self) -> tuple[np.ndarray, float]:
        points = self.rng.random((3000, 3)) * self.extent
        room = self._room_at(points)
        return points[room.argmax()], float(room.max())

    def trace(self, start: np.ndarray, heading: np.ndarray, habit: Habit) -> list[np.ndarray]:
        """Balls (z, y, x, radius) along a walk that steers for free space, and its branches."""
        rng, balls, point = self.rng, [], start
        radius, phase = rng.uniform(*habit.radius), rng.uniform(0, np.pi)
        steps = int(habit.length * rng.uniform(0.7, 1.3) / _STEP)
        heading = heading / np.linalg.norm(heading)
        for step in range(steps):
            headings = heading + rng.normal(size=(_CANDIDATES, 3)) * 11 / radius
            headings /= np.linalg.norm(headings, axis=1, keepdims=True)
            ahead = self._room_at(point + headings * (radius + 2 * _STEP))
            heading = headings[(np.minimum(ahead, 2 * radius) + 150 * headings @ heading).argmax()]
            point = point + heading * _STEP
            room = float(self._room_at(point[None])[0])
            if room < 16 or (point < -radius).any() or (point > self.extent + radius).any():
                break
            bulge = (step / steps) ** 4 if habit is SPINE else np.sin(phase + step / 14) ** 8
            width = radius * (1 + (habit.swelling - 1) * bulge)
            balls.append(np.append(point, width if room >= _REACH else min(width, room + 8)))
            if habit.branch and rng.random() < habit.branching:
                sideways = np.cross(heading, rng.normal(size=3))
                balls += self.trace(point, sideways, habit.branch)
        return balls or [np.append(start, 20.0)]

    def claim(self, label: int, balls: list[np.ndarray]) -> None:
        _splat(self.room, self.owner, self.spacing, np.array(balls), label)

    def _room_at(self, points: np.ndarray) -> np.ndarray:
        voxels = np.clip(points // self.spacing, 0, np.array(self.room.shape) - 1).astype(int)
        return np.asarray(self.room[tuple(voxels.T)])


@numba.njit(cache=True)
def _splat(
    room: np.ndarray, owner: np.ndarray, spacing: np.ndarray, balls: np.ndarray, label: int
) -> None:
    for ball in balls:
        low = np.maximum((ball[:3] - ball[3] - _REACH) / spacing, 0).astype(np.int64)
        high = ((ball[:3] + ball[3] + _REACH) / spacing).astype(np.int64) + 1
        for z in range(low[0], min(high[0], room.shape[0])):
            for y in range(low[1], min(high[1], room.shape[1])):
                across = (z * spacing[0] - ball[0]) ** 2 + (y * spacing[1] - ball[1]) ** 2
                for x in range(low[2], min(high[2], room.shape[2])):
                    distance = np.sqrt(across + (x * spacing[2] - ball[2]) ** 2) - ball[3]
                    if distance < room[z, y, x]:
                        room[z, y, x] = distance
                        owner[z, y, x] = label


def _connected(owner: np.ndarray, spacing: Resolution) -> np.ndarray:
    """Give each connected piece its own label, and crumbs to their nearest neighbour."""
    labels = cc3d.connected_components(owner, connectivity=6)
    labels[np.bincount(labels.ravel())[labels] < _SMALLEST_CELL] = 0
    nearest = ndimage.distance_transform_edt(labels == 0, spacing, False, True)
    return np.asarray(np.unique(labels[tuple(nearest)], return_inverse=True)[1] + 1, np.uint32)
