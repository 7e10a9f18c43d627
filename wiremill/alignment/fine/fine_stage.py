"""Fine alignment of a run's sections."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from wiremill.alignment.fine.masked_shares import MaskedShares, census
from wiremill.alignment.fine.summary import summing
from wiremill.alignment.settings import PITCH, FieldSettings
from wiremill.alignment.stored import (
    DEFECT,
    FIELD,
    MASKED,
    MISALIGNMENT,
    RESIDUALS,
    RESIN,
    ROUGH_RESIDUALS,
)
from wiremill.alignment.transforms import Polynomial
from wiremill.alignment.window import CELL, Window, coarsened, refined
from wiremill.engine.stage import Feed, Stage, Table, Wave
from wiremill.nets.contrast import is_blank
from wiremill.nets.inference.blending import Patches, blend
from wiremill.nets.models import Model
from wiremill.volumes.box import Box, flip, triple
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import read_mirrored
from wiremill.volumes.rows import take
from wiremill.volumes.tables import write_parquet

if TYPE_CHECKING:
    from wiremill.alignment.fine.damaged_sections import DamagedSections
    from wiremill.alignment.fine.displacement_field import Field


@dataclass(frozen=True)
class Held:
    """An earlier run's field, which holds for all sections but those from `first` up to `last`."""

    field: Feed
    first: int
    last: int


@dataclass(frozen=True, kw_only=True)
class FineAlignment(Stage):
    """Align sections finely, across folds and cracks.

    It aligns overlapping patches apart, blends their fields, and maps what stays misaligned. A
    pixel of `rough` is `factor` full-size ones. With the rough `alignment`, sound sections lose the
    bend that it gave them to meet torn ones.
    """

    name = "fine_alignment"
    outputs = (FIELD, MISALIGNMENT, RESIDUALS, MASKED, ROUGH_RESIDUALS)
    serves = "aligned"
    slots: ClassVar = {"align": "cpu", "join": "cpu", "check": "cpu", "gather": "cpu"}

    rough: Feed
    defects: Feed | None
    factor: int
    settings: FieldSettings
    model: Model | None
    held: Held | None
    alignment: Table

    @cached_property
    def patches(self) -> Patches:
        """The overlapping patches, in the field's voxels, which are `PITCH` pixels wide."""
        size = np.floor_divide(flip(self.settings.patch_size), (1, PITCH, PITCH))
        bounds = coarsened(self.rough.box, PITCH)
        return Patches(bounds, triple(size), triple(size // 4 * (size < bounds.shape)), (1, 8, 8))

    @cached_property
    def joined(self) -> Grid:
        return Grid(self.patches.bounds, (16, 512, 512))

    @cached_property
    def checked(self) -> Grid:
        return Grid(self.rough.box, (32, 512, 512))

    @property
    def reach(self) -> float:
        """The most that the field moves anything, in full-size pixels."""
        return 1.25 * self.settings.max_shift * self.factor

    def layers(self) -> list[Layer]:
        z, y, x = self.rough.layer.resolution
        field = Layer.new(self.output / FIELD, self.joined, (z, PITCH * y, PITCH * x), "float32", 2)
        return [
            field if field.sharding else field.in_chunks((1, 256, 256)),
            Layer.new(self.output / MISALIGNMENT, self.checked, (z, y, x), "uint8"),
        ]

    def waves(self) -> list[Wave]:
        depth, *sides = np.multiply(self.patches.shape, (1, PITCH, PITCH)).tolist()
        area = sides[0] * sides[1]
        memory, seconds = 3e8 + area * (600 + 16 * depth), 8e-6 * area * depth
        tables = [name for name in self.outputs if name.endswith(".parquet")]
        return [
            Wave("align", len(self.patches), self.align, memory, seconds),
            Wave.over("join", self.joined, self.join, 60, 100),
            Wave.over("check", self.checked, self.check, 80, 1500),
            *summing(self.output, len(self.checked), tables).waves(1e4),
        ]

    def align(self, index: int) -> None:
        from wiremill.alignment.drift import slant
        from wiremill.alignment.fine.serial_alignment import align_series

        patch, propose = self.patches.box(index), None
        sections = self._sections(refined(patch, PITCH))
        if self.model:
            from wiremill.nets.inference.aligner_predictor import Proposer

            propose = Proposer(self.model)
        held = {}
        if self.held:
            numbers = range(patch.start[0], patch.stop[0])
            kept = [n for n, z in enumerate(numbers) if not self.held.first <= z < self.held.last]
            earlier = self._fields(self.held.field.layer, patch) if kept else []
            held = {number: earlier[number] for number in kept}
        slope = 2 * slant(self.rough.layer.resolution)  # small places slant more than sections
        damage, bends = sections.tears.mean((1, 2)), self._bends(patch)
        fields = align_series(sections.tissue, damage, held, self.settings, slope, propose, bends)
        self.scratch.put_sections(f"align/{index}", [{"shifts": field.shifts} for field in fields])

    def join(self, index: int) -> None:
        box = self.joined.box(index)

        def stored(patch: Box) -> np.ndarray:
            shifts, name = np.zeros((*patch.shape, 2), "f4"), f"align/{self.patches.index(patch)}"
            for z in range(patch.shape[0])[(patch & box).within(patch)[0]]:
                shifts[z] = self.scratch.get_section(name, z)["shifts"]
            return np.moveaxis(shifts, 3, 0)

        shifts = blend(stored, box, self.patches, 2) * np.float32(self.factor)
        self.layers()[0].write(box, shifts.clip(-self.reach, self.reach))

    def check(self, index: int) -> None:
        from wiremill.alignment.fine import misalignment
        from wiremill.alignment.fine.damaged_sections import detail_of

        box, field = self.checked.box(index), self.layers()[0]
        room = misalignment.CONTEXT, misalignment.WINDOW, misalignment.WINDOW
        seen = box.grown(room, room) & self.rough.box
        room = 0, int(self.reach / self.factor), int(self.reach / self.factor)
        source = seen.grown(room, room) & self.rough.box
        fields = self._fields(field, coarsened(source, PITCH))
        rough = self._sections(source)
        fine = rough.moved(fields, Box.at(np.subtract(seen.start, source.start), seen.shape))
        if self.defects and self.defects.layer.channels > 1:
            fine = fine.judged(self.rough.layer.resolution[2])
        detail = detail_of(fine.tissue, self.settings.chatter)
        kinds = misalignment.classify(detail)
        kinds[fine.resin], kinds[fine.tears | fine.seams] = RESIN, DEFECT
        kinds, imaged = kinds[box.within(seen)], np.isfinite(fine.pixels[box.within(seen)])
        self.layers()[1].write(box, np.minimum(kinds, DEFECT))
        self._write_residuals(RESIDUALS, index, detail[:, *box.within(seen)[1:]], seen.start[0])
        write_parquet(self.output / MASKED, f"{index}.parquet", census(kinds, imaged, box))
        before = detail_of(rough.tissue[:, *box.within(source)[1:]], self.settings.chatter)
        self._write_residuals(ROUGH_RESIDUALS, index, before, seen.start[0])

    def notes(self) -> list[str]:
        return MaskedShares.read(self.output).notes()

    def _write_residuals(self, table: str, index: int, detail: np.ndarray, first: int) -> None:
        """Store a chunk's residuals, from its rows and columns in the sections from `first` on."""
        from wiremill.alignment.fine.misalignment import residuals

        box, rows = self.checked.box(index), residuals(detail)
        rows |= {"z": rows["z"] + first, "residual": rows["residual"] * self.factor}
        inside = (rows["z"] >= box.start[0]) & (rows["z"] < box.stop[0])
        write_parquet(self.output / table, f"{index}.parquet", take(rows, inside))

    def _bends(self, patch: Box) -> list[Field]:
        """What rough alignment did to each section but turn and shift it, in pixels of `rough`."""
        from wiremill.alignment.fine.displacement_field import Field
        from wiremill.alignment.placement import Placement

        box, bends = refined(patch, PITCH), []
        window = Window.covering(box.shape[1:], CELL)
        places = (window.grid().reshape(-1, 2) + box.start[:0:-1] + 0.5) * self.factor - 0.5
        for z in range(box.start[0], box.stop[0]):
            rough = Placement.read(self.alignment.store.url, self.alignment.digest, z, None).rough
            rigid = Polynomial.rigid(rough.grid(5), rough(rough.grid(5)))
            shifts = (places - rigid(rough.inverse(places))) / self.factor
            bends.append(Field(shifts.reshape(*window.shape, 2).astype(np.float32), window))
        return bends

    def _sections(self, box: Box) -> DamagedSections:
        from wiremill.alignment.fine.damaged_sections import DamagedSections
        from wiremill.alignment.fine.defects import torn_and_resin

        inside, layer = box & self.rough.box, self.rough.layer
        pixels, at = np.zeros(box.shape, np.float32), inside.within(box)
        pixels[at] = layer.read(inside)
        pixels[pixels == 0] = np.nan
        tears, resin, seams = np.zeros((3, *box.shape), bool)
        if self.defects:
            masks = torn_and_resin(self.defects.layer.read(inside), layer.resolution[2], pixels[at])
            tears[at], resin[at] = (mask & ~np.isnan(pixels[at]) for mask in masks)
        tissue = np.where(tears | resin, np.float32("nan"), pixels)
        for z, section in enumerate(tissue):
            if is_blank(section):
                tissue[z] = pixels[z] = np.nan
        return DamagedSections(pixels, tissue, tears, resin, seams)

    def _fields(self, layer: Layer, box: Box) -> list[Field]:
        """The sections of a field's layer, in pixels of `rough` from the corner of `box`."""
        from wiremill.alignment.fine.displacement_field import Field

        shifts = read_mirrored(layer, box, layer.bounds) / np.float32(self.factor)
        window = Window.of(Box.at((0, 0, 0), (1, *box.shape[1:])), PITCH)
        return [Field(section, window) for section in np.stack(shifts, -1)]
