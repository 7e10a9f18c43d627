"""What cutting and collecting do to a section. Points are x, y in pixels."""

from dataclasses import dataclass
from typing import Literal

import cv2
import numpy as np
from numpy.random import Generator

FOLD, CRACK, RESIN = 1, 2, 3
Kind = Literal["fold", "crack"]


@dataclass(frozen=True)
class Damaged:
    """A damaged section: each pixel's value, its place in the whole section, and its defect."""

    pixels: np.ndarray
    origin: np.ndarray
    defects: np.ndarray


def smooth_noise(shape: tuple[int, ...], grain: float, rng: Generator) -> np.ndarray:
    """Smooth (y, x) noise with a deviation of about 1, and knots `grain` pixels apart."""
    bumps = []
    for side in shape:
        away = np.subtract.outer(
            np.arange(side) / grain + rng.random(), np.arange(-2, side / grain + 3)
        )
        bumps.append(np.exp(-(away**2)) / (np.pi / 2) ** 0.25)
    return np.asarray(bumps[0] @ rng.normal(size=[b.shape[1] for b in bumps]) @ bumps[1].T, "f4")


def distort(
    section: np.ndarray,
    rng: Generator,
    degrees: float = 0,
    shift: float = 0,
    warp: float = 0,
    tear: tuple[Kind, float] | None = None,
) -> Damaged:
    """Turn and shift a (y, x) section by up to so much, warp it, and add a `tear` of some width.

    Lengths are in pixels. Beyond the section's edge is its mirror image. Values stay in 0 to 255.
    """
    shape, size = section.shape, np.array(section.shape[::-1])
    origin = np.moveaxis(np.indices(shape, np.float32)[::-1], 0, -1)
    band = np.zeros(shape, np.float32)
    if tear:
        band, move = _tear(origin, *tear, rng)
        origin = origin + move
    angle = np.radians(rng.uniform(-degrees, degrees))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    origin = (origin - size / 2) @ turn + size / 2 + rng.uniform(-shift, shift, 2)
    grain = rng.uniform(100, 170)
    origin += warp / np.sqrt(2) * np.stack([smooth_noise(shape, grain, rng) for _ in "xy"], -1)
    origin = origin.astype(np.float32)
    pixels = cv2.remap(
        section.astype("f4"), origin, None, cv2.INTER_CUBIC, None, cv2.BORDER_REFLECT
    )
    defects = np.zeros(shape, np.uint8)
    if tear:
        pixels = (_folded if tear[0] == "fold" else _cracked)(pixels, band, rng)
        defects[band > 0] = FOLD if tear[0] == "fold" else CRACK
    return Damaged(pixels.clip(0, 255), origin, defects)


def add_resin(pixels: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """`pixels` with empty resin beyond a winding edge, and the mask of that resin."""
    points = np.moveaxis(np.indices(pixels.shape, np.float32)[::-1], 0, -1)
    across = _line(points, rng)[0] + rng.uniform(0, 12) * smooth_noise(pixels.shape, 30, rng)
    across += max(pixels.shape) * (rng.random() < 0.2)
    return np.where(across > 0, _film(pixels, rng, 70), pixels), across > 0


def _line(points: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far points are across a winding line and along it, and its normal."""
    angle, size = rng.uniform(0, 2 * np.pi), np.array(points.shape[1::-1])
    normal = np.array([np.cos(angle), np.sin(angle)])
    offset = points - size * rng.uniform(0.25, 0.75, 2)
    across, along = offset @ normal, offset @ (normal[1], -normal[0])
    for length in (rng.uniform(150, 500), rng.uniform(20, 80)):
        height = length * max(rng.uniform(-0.02, 0.04), 0)
        across += height * np.sin(2 * np.pi * (along / length + rng.random()))
    return across, along, normal


def _tear(
    points: np.ndarray, kind: Kind, width: float, rng: Generator
) -> tuple[np.ndarray, np.ndarray]:
    """How deep points are in the band, and how far the tissue that they show has come.

    A fold hides tissue, so its sides have come nearer. Those of a crack have parted by its width.
    """
    across, along, normal = _line(points, rng)
    half = width / 2 * (1 + rng.uniform(0, 0.3) * np.sin(along / rng.uniform(40, 150)))
    if rng.random() < 0.3:  # it ends within the section
        half = half * np.clip(along / max(5 * width, 40) + rng.uniform(1, 2), 0, 1)
    gap = half * (rng.uniform(1, 2) if kind == "fold" else -1)
    fading = np.exp(-np.abs(across) / width * rng.choice([0, 0.05, 0.15]))
    return half - np.abs(across), (np.sign(across) * gap * fading)[..., None] * normal


def _folded(pixels: np.ndarray, band: np.ndarray, rng: Generator) -> np.ndarray:
    """Draw a fold. Its three thicknesses let few electrons through, and its edges may shine."""
    mean = pixels.mean()
    layers = (pixels + np.roll(pixels, (7, 13), (0, 1))[::-1]) / 2
    layers = cv2.GaussianBlur(
        layers if rng.random() < 0.5 else pixels, (0, 0), rng.uniform(0.3, 1.5)
    )
    dark = mean * rng.uniform(0.03, 0.5) + (layers - mean) * max(rng.uniform(-0.4, 1.4), 0)
    dark += rng.normal(0, rng.uniform(0, 6), pixels.shape)
    shine = max(rng.uniform(-150, 120), 0) * np.exp(np.minimum(band, 0) / rng.uniform(1, 4))
    inside = (band / rng.uniform(0.5, 2) + 0.5).clip(0, 1) * (band.max() > 0)
    return np.asarray(inside * dark + (1 - inside) * (pixels + shine * (band > -12)), np.float32)


def _cracked(pixels: np.ndarray, band: np.ndarray, rng: Generator) -> np.ndarray:
    """Draw a crack. The bare film is bright, and some pipelines paint it black."""
    fill = _film(pixels, rng, 97) if rng.random() < 0.75 else 0
    inside = (band + 0.5).clip(0, 1) * (band > -0.4)
    return np.asarray(inside * fill + (1 - inside) * pixels, np.float32)


def _film(pixels: np.ndarray, rng: Generator, brighter_than: float) -> np.ndarray:
    """A flat tone above that percentile of the tissue, with noise."""
    tone = np.percentile(pixels, brighter_than) + rng.uniform(0, 3.5) * pixels.std()
    noise = rng.normal(0, max(rng.uniform(-2, 6), 0), pixels.shape)
    return np.asarray(
        min(tone, 255) + noise + rng.uniform(0, 2) * smooth_noise(pixels.shape, 40, rng)
    )
