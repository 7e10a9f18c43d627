"""From tiles to each section's montage."""

import hashlib
import json
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from wiremill.alignment.inspection import problems_in, spans
from wiremill.alignment.lens_stage import through_lens
from wiremill.alignment.render_json import match_specs, read_match_specs, tile_spec
from wiremill.alignment.settings import StitchSettings
from wiremill.alignment.stored import MONTAGES, STITCHING, read_record, write_record
from wiremill.alignment.tile_set import Section, TileSet
from wiremill.engine.stage import Stage, Table, Wave
from wiremill.errors import DamagedFileError, WiremillError, summarise
from wiremill.volumes.rows import Rows, concatenate, flatten, unflatten
from wiremill.volumes.store import Store

_GROUP = 25  # tiles to a matching task


@dataclass(frozen=True)
class GivenMatches:
    url: str
    digest: str

    @classmethod
    def open(cls, url: str, tiles: TileSet) -> Self:
        given = cls(url, hashlib.sha256(Store.require(*Store.holding(url))).hexdigest()[:16])
        if not any(given.of(section) for section in tiles.sections):
            raise WiremillError(f"no match in {Store(url)} is between two of the listed tiles")
        return given

    def of(self, section: Section) -> list[Rows]:
        try:
            specs = [spec for tile in section.tiles for spec in _by_tile(self)[tile.id]]
            return list(read_match_specs(specs, section.tiles))
        except (ValueError, LookupError, TypeError) as error:
            raise WiremillError(
                f"{Store(self.url)} is not Render's point matches: {summarise(error)}"
            ) from None


@lru_cache(maxsize=1)
def _by_tile(given: GivenMatches) -> dict[str, list[Any]]:
    content, specs = json.loads(Store.require(*Store.holding(given.url))), defaultdict(list)
    for spec in content["collection"] if isinstance(content, dict) else content:
        specs[spec["pId"]].append(spec)
    return specs


@dataclass(frozen=True)
class Montages(Stage):
    """A section whose tiles are as they were keeps its montage when others join the run."""

    name = "montage"
    outputs = (MONTAGES, STITCHING)
    slots: ClassVar = {"match": "cpu", "solve": "cpu", "summary": "cpu"}

    tiles: TileSet
    lens: Table | None
    given: GivenMatches | None
    settings: StitchSettings

    @property
    def store(self) -> Store:
        return self.output / MONTAGES

    def lineage(self) -> str:
        return self.digest_of(self.facts() | {"tiles": self.tiles.images})

    def storage(self) -> float:
        return float(sum(2e6 + 5e3 * len(section.tiles) for section in self.tiles.sections))

    def waves(self) -> list[Wave]:
        sections = self.tiles.sections
        pixels, most = int(sections[0].tiles[0].size.prod()), max(len(s.tiles) for s in sections)
        memory, seconds = 2e8 + 30 * pixels, min(most, _GROUP) * (0.03 + 1e-8 * pixels)
        return [
            Wave("match", int(self._firsts()[-1]), self.match, memory, seconds),
            Wave("solve", len(sections), self.solve, memory + 2e5 * most, 0.1 + 0.004 * most),
            Wave("summary", 1, self.summarise, 3e8, 0.01 * len(sections)),
        ][not self.tiles.images :]

    def match(self, index: int) -> None:
        from wiremill.alignment.pairs import in_blocks
        from wiremill.alignment.stitching import Stitcher

        firsts = self._firsts()
        number = int(np.searchsorted(firsts, index, "right")) - 1
        if section := self._to_do(number):
            groups = in_blocks(section.extents, firsts[number + 1] - firsts[number])
            stitcher = Stitcher(section, self.settings)
            matches, thumbnails = stitcher.survey(groups[index - firsts[number]], not self.given)
            tables = {"matches": matches, "thumbnails": thumbnails}
            self.scratch.put_arrays(f"match/{index}", flatten(tables))

    def solve(self, index: int) -> None:
        from wiremill.alignment.brightness import even_out
        from wiremill.alignment.matching import as_matches
        from wiremill.alignment.picture import UNLIT, Picture, Window, compose
        from wiremill.alignment.quality import texture
        from wiremill.alignment.stitching import Stitcher

        if not (section := self._to_do(index)):
            return
        stitcher, z = Stitcher(section, self.settings), section.z
        tasks = range(*self._firsts()[index : index + 2]) if self.tiles.images else ()
        parts = [unflatten(self.scratch.get_arrays(f"match/{task}")) for task in tasks]
        found = self.given.of(section) if self.given else [part["matches"] for part in parts]
        small = {int(n): pixels for part in parts for n, pixels in part["thumbnails"].items()}
        textures = np.array([texture(small[n]) for n in sorted(small)]) if small else None
        matches = concatenate([as_matches(0, 0, None), *found])
        montage, matches, quality = stitcher.solve(matches, textures, not self.given)

        self.store.delete(f"{z}.quality.json")
        tiles = [replace(t, place=p) for t, p in zip(section.tiles, montage.places, strict=True)]
        brightness = np.tile(UNLIT, (len(tiles), 1))
        if small:
            pictures = [
                Picture.of_tile(small[n], t.place, stitcher.tile_factor)
                for n, t in enumerate(tiles)
            ]
            brightness = even_out(pictures) if self.settings.even_brightness else brightness
            window = Window.over(Section(z, tuple(tiles), "").extent, stitcher.section_factor)
            pixels = compose(zip(pictures, brightness, strict=True), window)
            layout = np.array([*window.corner, window.step])
            self.store.put_arrays(f"{z}.thumbnail", {"pixels": pixels, "layout": layout})
        specs = {"tileSpecs": list(map(tile_spec, tiles)), "brightness": brightness.tolist()}
        write_record(self.store, f"{z}.tiles.json", specs)
        write_record(self.store, f"{z}.matches.json", {"collection": match_specs(matches, tiles)})
        extent = Section(z, tuple(tiles), "").extent.tolist()
        write_record(
            self.store, f"{z}.quality.json", quality | {"extent": extent, "digest": section.digest}
        )

    def summarise(self, index: int) -> None:
        sections, rows = {section.z: section for section in self.tiles.sections}, []
        listed = set(map(str, sections))
        for name in list(self.store.names()):
            if name.partition(".")[0] not in listed:
                self.store.delete(name)
        for z, section in sections.items():
            quality = read_record(self.store, f"{z}.quality.json")
            kept = (
                "z",
                "tiles",
                "residual",
                "scale_deviation",
                "matched_again",
                "extent",
                "problems",
            )
            row = {key: quality[key] for key in kept}
            row |= {key: len(quality[key]) for key in ("seams", "gaps")}
            rows.append(
                row
                | {
                    key: [section.tiles[n].name for n in quality[key]]
                    for key in ("resin", "unmatched")
                }
            )
        absent = sorted(set(range(min(sections), max(sections))) - set(sections))
        write_record(self.output, STITCHING, {"sections": rows, "absent": absent})

    def notes(self) -> list[str]:
        record = read_record(self.output, STITCHING)
        notes = list(problems_in(record))
        for kind, words in (
            ("resin", "look like resin"),
            ("unmatched", "stay at their stage positions"),
        ):
            if count := sum(len(row[kind]) for row in record["sections"]):
                notes.append(f"{count:,} of the tiles {words}; {STITCHING} names them")
        if absent := record["absent"]:
            notes.append(
                f"no tiles are listed for these sections, which are black: {spans(absent)}"
            )
        return notes

    def _firsts(self) -> np.ndarray:
        """Each section's first matching task, and the number of all."""
        return np.cumsum(
            [0, *(-(-len(section.tiles) // _GROUP) for section in self.tiles.sections)]
        )

    def _to_do(self, number: int) -> Section | None:
        section = self.tiles.sections[number]
        with suppress(DamagedFileError):
            if read_record(self.store, f"{section.z}.quality.json")["digest"] == section.digest:
                return None
        return through_lens(section, self.output) if self.lens else section
