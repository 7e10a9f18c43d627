"""Rough alignment of a run's sections."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from wiremill.alignment.inspection_stage import problems_in
from wiremill.alignment.rough.crack_points import CrackPoints
from wiremill.alignment.sections import LayerSections, TileSections, frame_of
from wiremill.alignment.settings import THUMBNAIL_BLOCK, AlignSettings, blocks_of
from wiremill.alignment.stored import ALIGNMENT, read_alignment, read_record, write_record
from wiremill.alignment.tiles.render_json import transform_spec
from wiremill.alignment.transforms import Chain
from wiremill.engine.stage import Stage, Wave
from wiremill.errors import WiremillError
from wiremill.volumes.box import Resolution
from wiremill.volumes.grid import Grid
from wiremill.volumes.rows import Rows, components, concatenate, take
from wiremill.volumes.store import Store

if TYPE_CHECKING:
    from wiremill.alignment.resampling import Picture

_FAR = 0.02  # of a section's side


@dataclass(frozen=True)
class Earlier:
    """An alignment that holds for all sections but those from `first` up to `last`."""

    url: str
    first: int
    last: int
    digest: str

    @classmethod
    def open(cls, url: str, span: tuple[int, int], numbers: list[int]) -> Self:
        content = Store.require(*Store.holding(url))
        earlier = cls(url, *span, hashlib.sha256(content + str(span).encode()).hexdigest()[:16])
        held = earlier.held()
        if lacking := [z for z in numbers if z not in held and z not in range(*span)]:
            raise WiremillError(f"{Store(url)} has no section {lacking[0]}; widen align.sections")
        if not any(z in range(*span) for z in numbers):
            raise WiremillError(f"align.sections {list(span)} holds no section")
        return earlier

    def rows(self) -> dict[int, Any]:
        rows, held = read_record(*Store.holding(self.url))["sections"], self.held()
        return {row["z"]: row for row in rows if row["z"] in held}

    def held(self) -> dict[int, Chain]:
        places = read_alignment(self.url, self.digest).items()
        return {z: place for z, place in places if not self.first <= z < self.last}


@dataclass(frozen=True, kw_only=True)
class RoughAlignment(Stage):
    """Shift, turn and gently bend each section onto the next.

    Sections are counted by their order here, so that absent ones leave no hole in the chain.
    """

    name = "rough_alignment"
    outputs = (ALIGNMENT,)
    serves = "aligned"
    slots: ClassVar = {"thumbnails": "cpu", "match": "cpu", "solve": "cpu", "fuse": "cpu"}

    source: TileSections | LayerSections
    earlier: Earlier | None
    settings: AlignSettings
    cracks: CrackPoints | None
    resolution: Resolution

    @cached_property
    def numbers(self) -> list[int]:
        return self.source.numbers()

    @cached_property
    def slabs(self) -> Grid:
        return Grid(self.source.box, (self.source.depth, *self.source.box.shape[1:]))

    @cached_property
    def blocks(self) -> list[range]:
        """The sections that are solved together. With `earlier`, one block around the new ones."""
        count = len(self.numbers)
        if not self.earlier:
            return blocks_of(count, self.settings.block)
        first, last = np.searchsorted(self.numbers, (self.earlier.first, self.earlier.last))
        beside = 2 * self.settings.distance
        return [range(max(first - beside, 0), min(last + beside, count))]

    @property
    def span(self) -> range:
        return range(self.blocks[0].start, self.blocks[-1].stop)

    def waves(self) -> list[Wave]:
        matched, seconds = len(self.span), 0.15 * self.settings.distance
        return [
            *self._shrinking(),
            Wave("match", matched, self.match, 4e8, seconds),
            Wave("solve", len(self.blocks), self.solve, 5e8, 0.02 * len(self.blocks[0])),
            Wave("fuse", 1, self.fuse, 3e8 + 3e4 * matched, 0.003 * matched),
        ]

    def _shrinking(self) -> list[Wave]:
        if isinstance(self.source, TileSections):  # montages have their thumbnails
            return []
        slab, layer = self.slabs.box(0), self.source.image.layer
        block = np.minimum(slab.shape, (slab.shape[0], THUMBNAIL_BLOCK, THUMBNAIL_BLOCK))
        files = slab.size / block.prod() * np.ceil(block / layer.files.chunk).prod()
        cost = {"writes": slab.shape[0], "reads": files * (2 if layer.sharding else 1)}
        return [Wave("thumbnails", len(self.slabs), self.shrink, 1e9, 1e-8 * slab.size, **cost)]

    def shrink(self, index: int) -> None:
        from wiremill.alignment.rough.thumbnails import shrink

        assert isinstance(self.source, LayerSections)
        slab = self.slabs.box(index)
        for z, thumbnail in enumerate(shrink(self.source.image, slab), slab.start[0]):
            self.scratch.put_arrays(f"thumbnails/{index}.{z}", thumbnail)

    def match(self, index: int) -> None:
        """Match a section with the next `distance`, or up to twice as many if none of them fits."""
        from wiremill.alignment.point_matches import NO_MATCHES, as_matches
        from wiremill.alignment.rough.section_matching import match_sections

        a, tables = self.span[index], [NO_MATCHES]
        thumbnail, tried, distance = self._thumbnail(a), 0, self.settings.distance
        for b in self.span[index + 1 :] if thumbnail else ():
            if thumbnail and (other := self._thumbnail(b)):
                tried += 1
                if found := match_sections(thumbnail, other, hopeful=len(tables) > 1):
                    tables.append(as_matches(a, b, (*found[:2], found[2] / tried)))
            if tried >= distance * (1 if len(tables) > 1 else 2):
                break
        self.scratch.put_arrays(f"match/{index}", concatenate(tables))

    def solve(self, index: int) -> None:
        from wiremill.alignment.rough.stack_solve import CONTROLS, solve_stack

        block, frame = self.blocks[index], frame_of(self.source.box)
        matches = self._matches(block)
        matches = take(matches, matches["b"] < block.stop)
        matches |= {end: matches[end] - block.start for end in "ab"}
        places, controls = self.earlier.held() if self.earlier else {}, frame.grid(CONTROLS)
        held = {
            n: places[z](controls)
            for n, z in enumerate(self.numbers[block.start : block.stop])
            if z in places
        }
        targets = solve_stack(frame, len(block), matches, held, self.settings)
        self.scratch.put_arrays(f"solve/{index}", {"targets": targets})

    def fuse(self, index: int) -> None:
        from wiremill.alignment.drift import slant
        from wiremill.alignment.regularised_solver import pair_medians, placed
        from wiremill.alignment.rough.block_fusion import fuse
        from wiremill.alignment.rough.stack_solve import through

        span, frame = self.span, frame_of(self.source.box)
        matches, names = self._matches(span), (f"solve/{n}" for n in range(len(self.blocks)))
        solutions = [self.scratch.get_arrays(name)["targets"] for name in names]
        slope, targets = slant(self.resolution), solutions[0]
        if not self.earlier:
            targets = fuse(frame, self.blocks, solutions, matches, slope)
        places = dict(zip(span, (through(frame, controls) for controls in targets), strict=True))

        p, q = placed(matches, [places.get(n, frame) for n in range(span.stop)])
        pairs = pair_medians(matches, np.linalg.norm(p - q, axis=1))
        rows: dict[int, dict[str, object]] = {}
        for n, (residual, problems) in zip(span, self._verdicts(span, pairs), strict=True):
            z, transform = self.numbers[n], transform_spec(places[n].steps[-1])
            rows[z] = {"z": z, "residual": residual, "problems": problems}
            rows[z] |= {"digest": self.source.stamp(z), "transform": transform}
        if self.cracks:
            by_z = {self.numbers[n]: place for n, place in places.items()}
            by_z |= self.earlier.held() if self.earlier else {}
            rows = {z: row | {"pairs": self.cracks.placed(z, by_z)} for z, row in rows.items()}
        rows |= self.earlier.rows() if self.earlier else {}
        record = {"domain": frame.domain.tolist(), "sections": [rows[z] for z in self.numbers]}
        write_record(self.output, ALIGNMENT, record)

    def notes(self) -> list[str]:
        return list(problems_in(read_record(self.output, ALIGNMENT)))

    def _verdicts(self, span: range, pairs: Rows) -> Iterator[tuple[float | None, list[str]]]:
        """Each section's median residual, and its problems."""
        groups, seen = components(span.stop, pairs["a"], pairs["b"]), set[int]()
        for n in span:
            residuals = pairs["residual"][(pairs["a"] == n) | (pairs["b"] == n)]
            if not len(residuals):
                cause = "it matches no other section" if self._thumbnail(n) else "it is blank"
                alone = len(self.numbers) == 1
                yield None, [] if alone else [f"{cause}, and is placed as the one before it"]
                continue
            residual, problems = float(np.median(residuals)), []
            if seen and groups[n] not in seen:
                problems.append("no match ties it and the sections after it to those before")
            if residual > _FAR * max(self.source.box.shape[1:]):
                problems.append(f"its matches stay {residual:.0f} px apart")
            seen.add(groups[n])
            yield residual, problems

    def _matches(self, sections: range) -> Rows:
        first = self.blocks[0].start
        return concatenate(self.scratch.get_arrays(f"match/{n - first}") for n in sections)

    def _thumbnail(self, number: int) -> Picture | None:
        from wiremill.alignment.rough.thumbnails import as_picture

        z = self.numbers[number]
        if isinstance(self.source, TileSections):
            return as_picture(self.source.montages.store.get_arrays(f"{z}.thumbnail"))
        return as_picture(self.scratch.get_arrays(f"thumbnails/{number // self.source.depth}.{z}"))
