"""Displacement fields, which unlike the smooth transforms can tear."""

from __future__ import annotations

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage

from wiremill.alignment.window import Map, Window

_TORN = 0.4  # the change of displacement from one pixel to the next, which no tissue reaches


def sample(values: np.ndarray, pixels: np.ndarray, outside: float | None = None) -> np.ndarray:
    """Interpolate (y, x, ...) `values` at (..., 2) x, y. Beyond is `outside`, or their edge."""
    edge = cv2.BORDER_REPLICATE if outside is None else cv2.BORDER_CONSTANT
    places = pixels.astype(np.float32, copy=False)
    if pixels.ndim == 3:
        return cv2.remap(values, places, None, cv2.INTER_LINEAR, None, edge, outside or 0)
    rows = np.pad(places, [(0, 1024 - len(places) % 1024), (0, 0)]).reshape(-1, 1024, 2)
    return sample(values, rows, outside).reshape(-1, *values.shape[2:])[: len(places)]


@dataclass(frozen=True, eq=False)
class Field:
    """A displacement field, which takes each point of `window` to itself plus its shift.

    `shifts` are (row, column, 2). They and all points are x, y, in the pixels of the frame that
    `window` lies in.
    """

    shifts: np.ndarray
    window: Window

    @classmethod
    def of(cls, through: Map, window: Window) -> Field:
        points = window.grid()
        moved = through(points.reshape(-1, 2)).reshape(points.shape)
        return cls((moved - points).astype(np.float32), window)

    def at(self, points: np.ndarray) -> np.ndarray:
        return sample(self.shifts, self.window.pixels(points))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points + self.at(points))

    def resampled(self, window: Window) -> Field:
        return Field(self.at(window.grid()), window)

    def then(self, other: Field) -> Field:
        return Field(self.shifts + other.at(self.window.grid() + self.shifts), self.window)

    def warp(self, image: np.ndarray, outside: float = 0) -> np.ndarray:
        """A (y, x) image in which each pixel has `image`'s value where the field takes it."""
        return sample(image, self(Window.covering(image.shape).grid()), outside)

    def torn(self) -> np.ndarray:
        """The (row, column) mask of the window's points that lie beside a tear."""
        found = np.zeros(self.window.shape, bool)
        for marks, shifts in ((found, self.shifts), (found.T, self.shifts.swapaxes(0, 1))):
            steps = np.square(np.diff(shifts, axis=0))
            jumps = steps[..., 0] + steps[..., 1] > (_TORN * self.window.step) ** 2
            marks[1:] |= jumps
            marks[:-1] |= jumps
        return found

    def inverse(self, window: Window) -> Field:
        """The field that leads back, at the points of `window`, by fixed-point iteration.

        Whole tissue wins where a crack closes over it, and a fold is spread over its gap.
        """
        points, whole = window.grid(), ~self.torn()
        landing = np.rint(window.pixels(self.window.grid() + self.shifts)).astype(int)
        whole &= ((landing >= 0) & (landing < window.shape[::-1])).all(2)
        if not whole.any():
            return Field(-self.at(points), window)
        (columns, rows), shifts = landing[whole].T, np.zeros(points.shape, np.float32)
        empty = np.ones(window.shape, bool)
        shifts[rows, columns], empty[rows, columns] = self.shifts[whole], False
        shifts = shifts[tuple(ndimage.distance_transform_edt(empty, None, False, True))]
        for _ in range(3):
            shifts = self.at(points - shifts)
        # Where the field stretches, full steps overshoot.
        loose = np.abs(self.at(points - shifts) - shifts).max(2) > 0.02
        damped, places = shifts[loose], points[loose]
        for share in np.geomspace(0.4, 0.05, 24):
            damped += np.float32(share) * (self.at(places - damped) - damped)
        shifts[loose] = damped
        return Field(-shifts, window)
