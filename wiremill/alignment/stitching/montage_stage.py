"""From tiles to each section's montage."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from wiremill.alignment.inspection_stage import problems_in, spans
from wiremill.alignment.settings import StitchSettings
from wiremill.alignment.stitching.given_matches import GivenMatches
from wiremill.alignment.stitching.lens_stage import through_lens
from wiremill.alignment.stored import MONTAGES, STITCHING, read_record, write_record
from wiremill.alignment.tiles.listing import Section
from wiremill.alignment.tiles.render_json import match_specs, tile_spec
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.engine.fingerprints import same_facts
from wiremill.engine.stage import Stage, Table, Wave
from wiremill.errors import DamagedFileError
from wiremill.volumes.rows import concatenate, flatten, unflatten
from wiremill.volumes.store import Store

_GROUP = 25  # tiles to a matching task
_SUMMED_UP = ("z", "tiles", "residual", "scale_deviation", "matched_again", "problems", "extent")


@dataclass(frozen=True, kw_only=True)
class Montages(Stage):
    """Match each section's tiles and fit them together.

    A section whose tiles are as they were keeps its montage when others join the run.
    """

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

    @cached_property
    def firsts(self) -> np.ndarray:
        """Each section's first matching task, and then the number of all."""
        return np.cumsum([0, *(-(-e.tiles // _GROUP) for e in self.tiles.entries.values())])

    def extends(self, facts: Mapping[str, Any]) -> bool:
        has_pictures = any(name.endswith(".thumbnail") for name in self.store.names())
        alike = same_facts(self.facts(), {**facts, "tiles": self.tiles.digest})
        return alike and has_pictures == self.tiles.images

    def storage(self) -> float:
        return float(sum(2e6 + 5e3 * entry.tiles for entry in self.tiles.entries.values()))

    def waves(self) -> list[Wave]:
        counts = [entry.tiles for entry in self.tiles.entries.values()]
        pixels, most = int(np.prod(self.tiles.first.size)), max(counts)
        memory, seconds = 2e8 + 30 * pixels, min(most, _GROUP) * (0.05 + 1e-8 * pixels)
        match = Wave("match", int(self.firsts[-1]), self.match, memory, seconds)
        return [
            *([match] if self.tiles.images else []),
            Wave("solve", len(counts), self.solve, memory + 2e5 * most, 0.1 + 0.01 * most),
            Wave("summary", 1, self.summarise, 3e8, 0.01 * len(counts)),
        ]

    def match(self, index: int) -> None:
        from wiremill.alignment.stitching.stitch_section import Stitcher
        from wiremill.alignment.stitching.tile_pairs import in_blocks

        number = int(np.searchsorted(self.firsts, index, "right")) - 1
        if section := self._to_do(number):
            first, last = self.firsts[number : number + 2]
            tiles = in_blocks(section.extents, last - first)[index - first]
            matches, thumbnails = Stitcher(section, self.settings).survey(tiles, not self.given)
            self.tiles.save_checksums(section.z, {n: section.tiles[n] for n in tiles.tolist()})
            tables = {"matches": matches, "thumbnails": thumbnails}
            self.scratch.put_arrays(f"match/{index}", flatten(tables))

    def solve(self, index: int) -> None:
        from wiremill.alignment.point_matches import NO_MATCHES
        from wiremill.alignment.resampling import UNLIT
        from wiremill.alignment.stitching.stitch_section import Stitcher

        if not (section := self._to_do(index)):
            return
        stitcher, z = Stitcher(section, self.settings), section.z
        tasks = range(*self.firsts[index : index + 2]) if self.tiles.images else ()
        parts = [unflatten(self.scratch.get_arrays(f"match/{task}")) for task in tasks]
        found = self.given.of(section) if self.given else [part["matches"] for part in parts]
        small = {int(n): pixels for part in parts for n, pixels in part["thumbnails"].items()}
        thumbnails = [small[number] for number in sorted(small)]
        matches = concatenate([NO_MATCHES, *found])
        places, matches, quality = stitcher.solve(matches, thumbnails, not self.given)

        self.store.delete(f"{z}.quality.json")
        tiles = [replace(t, place=place) for t, place in zip(section.tiles, places, strict=True)]
        solved, lighting = Section(z, tuple(tiles), section.digest), np.tile(UNLIT, (len(tiles), 1))
        if thumbnails:
            lighting, thumbnail = stitcher.light(solved, thumbnails)
            self.store.put_arrays(f"{z}.thumbnail", thumbnail)
        specs = {"tileSpecs": list(map(tile_spec, tiles)), "brightness": lighting.tolist()}
        write_record(self.store, f"{z}.tiles.json", specs)
        write_record(self.store, f"{z}.matches.json", {"collection": match_specs(matches, tiles)})
        quality |= {"extent": solved.extent.tolist(), "digest": section.digest}
        write_record(self.store, f"{z}.quality.json", quality | {"names": [t.name for t in tiles]})

    def summarise(self, index: int) -> None:
        entries = self.tiles.entries
        listed = set(map(str, entries))
        for name in [name for name in self.store.names() if name.partition(".")[0] not in listed]:
            self.store.delete(name)
        absent = sorted(set(range(min(entries), max(entries))) - set(entries))
        rows = list(map(self._summary, entries))
        write_record(self.output, STITCHING, {"sections": rows, "absent": absent})

    def notes(self) -> list[str]:
        record = read_record(self.output, STITCHING)
        notes = list(problems_in(record))
        kinds = {"resin": "look like resin", "unmatched": "stay at their stage positions"}
        for kind, words in kinds.items():
            if count := sum(len(row[kind]) for row in record["sections"]):
                notes.append(f"{count:,} of the tiles {words}; {STITCHING} names them")
        if absent := record["absent"]:
            notes.append(
                f"no tiles are listed for these sections, which are black: {spans(absent)}"
            )
        if moved := [row["z"] for row in record["sections"] if any(row["shift"])]:
            notes.append(f"these sections lay apart, and were moved onto the first: {spans(moved)}")
        return notes

    def _summary(self, z: int) -> dict[str, Any]:
        quality = read_record(self.store, f"{z}.quality.json")
        row = {key: quality[key] for key in (*_SUMMED_UP, "digest")}
        row |= {key: len(quality[key]) for key in ("seams", "gaps")}
        row |= {key: [quality["names"][n] for n in quality[key]] for key in ("resin", "unmatched")}
        return row | {"shift": self.tiles.entries[z].shift}

    def _to_do(self, number: int) -> Section | None:
        entry = list(self.tiles.entries.values())[number]
        with suppress(DamagedFileError):
            if read_record(self.store, f"{entry.z}.quality.json")["digest"] == entry.digest:
                return None
        section = self.tiles.section(entry.z)
        return through_lens(section, self.output) if self.lens else section
