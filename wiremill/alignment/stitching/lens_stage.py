"""The lens correction of a run."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from wiremill.alignment.settings import StitchSettings
from wiremill.alignment.stored import LENS, read_record, write_record
from wiremill.alignment.tiles.listing import Section, digest_of, read_sections
from wiremill.alignment.tiles.recognition import checksum, layout
from wiremill.alignment.tiles.render_json import read_transforms, tile_spec, transform_spec
from wiremill.alignment.transforms import Chain, Polynomial, Spline
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.stage import WORK, Stage, Wave
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

_KNOWN = f"{WORK}/calibration.json"
_COVERED = 0.75  # of the parts of a tile, which matches must reach


@dataclass(frozen=True)
class Calibration:
    """The calibration montage, which is the first section of the tile list at `url`.

    It keeps the `digest` that it first had, while its files have the paths and dates that were
    `seen` last, or the same content. It is `unproven` where the folder lacks the means to tell.
    """

    url: str
    digest: str
    seen: str
    unproven: bool = False

    @classmethod
    def open(cls, url: str, output: Store, opened: bool) -> Self:
        stored = read_record(output, _KNOWN) if output.exists(_KNOWN) else None
        if opened and stored:
            return cls(url, stored["digest"], stored["seen"])
        section, folder = next(read_sections(url)), RunFolder(output)
        if stored and (section.digest == stored["seen"] or _content(section) == stored["content"]):
            return cls(url, stored["digest"], section.digest)
        if not stored and folder.move:
            record = folder.require()
            before = record["spec"].get("stitch", {}).get("lens", "")
            if url == folder.move.follow(before):
                first = record["stages"][Lens.name]["facts"]["calibration"]
                return cls(url, first, section.digest, unproven=True)
        return cls(url, section.digest, section.digest)

    def save(self, output: Store) -> None:
        if not output.exists(_KNOWN) or read_record(output, _KNOWN)["seen"] != self.seen:
            content = _content(next(read_sections(self.url)))
            record = {"digest": self.digest, "seen": self.seen, "content": content}
            write_record(output, _KNOWN, record)


def _content(section: Section) -> str:
    return digest_of([layout(map(tile_spec, section.tiles)), list(map(checksum, section.tiles))])


@dataclass(frozen=True, kw_only=True)
class Lens(Stage):
    """Measure the distortion of the microscope's lens."""

    name = "lens"
    outputs = (LENS,)
    slots: ClassVar = {"fit": "cpu"}

    calibration: Calibration
    max_shift: float | None

    def waves(self) -> list[Wave]:
        return [Wave("fit", 1, self.fit, 1e9, 30)]

    def fit(self, index: int) -> None:
        from wiremill.alignment.stitching.lens_correction import fit_lens
        from wiremill.alignment.stitching.stitch_section import Stitcher

        section = seen = next(read_sections(self.calibration.url))
        for _ in range(2):  # the second time, tiles are matched through the first correction
            stitcher = Stitcher(seen, StitchSettings(max_shift=self.max_shift))
            matches = stitcher.survey(np.arange(len(section.tiles)), match=True)[0]
            parts = np.vstack([matches["p"], matches["q"]]) * 4 // section.tiles[0].size
            if len(np.unique(parts.clip(0, 3), axis=0)) < 16 * _COVERED + 1:
                raise WiremillError(
                    f"the matches of {Store(self.calibration.url)} do not cover a tile; "
                    "a calibration montage needs tissue, and overlaps of half a tile"
                )
            lens, misses = fit_lens(stitcher.places, matches)
            seen = _corrected(section, (lens,))
        record = {"transform": transform_spec(lens), "residual": float(np.median(misses))}
        write_record(self.output, LENS, record | {"size": section.tiles[0].size.tolist()})


def through_lens(section: Section, output: Store) -> Section:
    record = read_record(output, LENS)
    if odd := [tile for tile in section.tiles if tile.size.tolist() != record["size"]]:
        raise WiremillError(f"the tile {odd[0].name} is not of the calibration tiles' size")
    return _corrected(section, tuple(read_transforms(record["transform"], {})))


def _corrected(section: Section, lens: tuple[Polynomial | Spline, ...]) -> Section:
    tiles = (
        replace(t, place=Chain((*lens, *t.place.steps), t.place.domain)) for t in section.tiles
    )
    return Section(section.z, tuple(tiles), section.digest)
