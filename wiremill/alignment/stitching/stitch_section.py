"""Stitch one section: match its tiles, solve, and try again where that fell short."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from wiremill.alignment.point_matches import NO_MATCHES, as_matches
from wiremill.alignment.resampling import UNLIT, Picture, compose
from wiremill.alignment.settings import StitchSettings, max_shift
from wiremill.alignment.stitching.brightness import even_out
from wiremill.alignment.stitching.montage_solve import solve_montage
from wiremill.alignment.stitching.quality_control import assess, texture
from wiremill.alignment.stitching.tile_matching import match_tiles
from wiremill.alignment.stitching.tile_pairs import neighbours
from wiremill.alignment.tiles.listing import Section
from wiremill.alignment.tiles.tile import read_pixels
from wiremill.alignment.transforms import Chain
from wiremill.alignment.window import Window, power_of_two
from wiremill.volumes.rows import Rows, concatenate, take

THUMBNAIL = 1024  # a section's thumbnail has at most twice as many pixels a side


@dataclass(frozen=True, eq=False)
class Stitcher:
    section: Section
    settings: StitchSettings

    @cached_property
    def places(self) -> list[Chain]:
        return [tile.place for tile in self.section.tiles]

    @property
    def side(self) -> int:
        return int(self.section.tiles[0].size.min())

    @property
    def limit(self) -> float:
        return max_shift(self.settings, self.side)

    @property
    def step(self) -> int:
        """How much smaller the tiles are when they are matched."""
        return self.settings.downsample or (2 if self.side >= 2000 else 1)

    @property
    def section_factor(self) -> int:
        """How much smaller the section's thumbnail is."""
        return power_of_two(np.ptp(self.section.extent, axis=0).max() / THUMBNAIL)

    @property
    def tile_factor(self) -> int:
        """How much smaller a tile's thumbnail is. Brightness and texture are judged on it."""
        return min(self.section_factor, power_of_two(self.side / 96))

    @cached_property
    def pairs(self) -> np.ndarray:
        return neighbours(self.section.extents, self.limit / 2)

    def survey(self, tiles: np.ndarray, match: bool) -> tuple[Rows, dict[str, np.ndarray]]:
        """The matches of `tiles` with later tiles, and their thumbnails by number."""
        step = min(self.step, self.tile_factor)
        picture, found, thumbnails = self._reader(self.places, step), [], {}
        for number in tiles.tolist():
            thumbnails[str(number)] = picture(number).reduced(self.tile_factor).pixels
            pairs = self.pairs[self.pairs[:, 0] == number] if match else ()
            found.append(_matched(picture, pairs, self.limit, self.step))
        return concatenate(found), thumbnails

    def solve(
        self, matches: Rows, thumbnails: Sequence[np.ndarray], may_retry: bool
    ) -> tuple[list[Chain], Rows, dict[str, Any]]:
        """The tiles' places, the matches that they rest on, and the montage's quality."""
        textures = np.array(list(map(texture, thumbnails))) if thumbnails else None
        montage = solve_montage(self.places, matches, self.settings)
        quality = assess(self.section, montage, matches, textures, self.settings)
        if not (quality["problems"] and may_retry):
            return montage.places, matches, quality | {"matched_again": False}

        # From where the first solve put them, at a finer scale, and twice as far.
        count, resin = len(self.places), quality["resin"]
        matched = matches["a"] * count + matches["b"]  # one number for each pair of tiles
        sound = np.setdiff1d(matched, np.reshape(quality["seams"], (-1, 2)) @ (count, 1))
        pairs = neighbours(np.stack([place.extent() for place in montage.places]), self.limit)
        pairs = pairs[~np.isin(pairs @ (count, 1), sound) & ~np.isin(pairs, resin).all(1)]
        step = max(self.step // 2, 1)
        again = _matched(self._reader(montage.places, step), pairs, 2 * self.limit, step)
        kept = ~np.isin(matched, again["a"] * count + again["b"])
        matches = concatenate([take(matches, kept), again])
        montage = solve_montage(self.places, matches, self.settings)
        quality = assess(self.section, montage, matches, textures, self.settings)
        return montage.places, matches, quality | {"matched_again": True}

    def light(self, solved: Section, thumbnails: Sequence[np.ndarray]) -> tuple[np.ndarray, Rows]:
        """The (tile, 4) lighting, and the section's thumbnail, as `as_picture` takes it."""
        both = zip(thumbnails, solved.tiles, strict=True)
        pictures = [Picture.of_tile(pixels, tile.place, self.tile_factor) for pixels, tile in both]
        lighting = np.tile(UNLIT, (len(pictures), 1))
        lighting = even_out(pictures) if self.settings.even_brightness else lighting
        window = Window.over(solved.extent, self.section_factor)
        pixels = compose(zip(pictures, lighting, strict=True), window)
        return lighting, {"pixels": pixels, "layout": np.array([*window.corner, window.step])}

    def _reader(self, places: list[Chain], factor: int) -> Callable[[int], Picture]:
        @lru_cache(maxsize=12)
        def picture(number: int) -> Picture:
            tile = self.section.tiles[number]
            return Picture.of_tile(read_pixels(tile.url, tile.size, factor), places[number], factor)

        return picture


def _matched(
    picture: Callable[[int], Picture], pairs: Iterable[np.ndarray], limit: float, step: int
) -> Rows:
    """The table of matches of `pairs` of tiles, with points in each tile's own frame."""
    tables = [NO_MATCHES]
    for a, b in (pair.tolist() for pair in pairs):
        if found := match_tiles(picture(a), picture(b), limit, step):
            p, q = picture(a).place.inverse(found[0]), picture(b).place.inverse(found[1])
            tables.append(as_matches(a, b, (p, q, found[2])))
    return concatenate(tables)
