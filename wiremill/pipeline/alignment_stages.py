"""The stages that make a run's image, from tiles or from unaligned sections."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

from wiremill.alignment.fine.defects_stage import Defects
from wiremill.alignment.fine.fine_stage import FineAlignment, Held
from wiremill.alignment.inspection import AlignmentInspection, MontageInspection, spans
from wiremill.alignment.render_stage import Aligned, GivenDefects, Rough, Stitched
from wiremill.alignment.rough.crack_points import CrackPoints
from wiremill.alignment.rough.rough_stage import Earlier, RoughAlignment
from wiremill.alignment.sections import LayerSections, MaskSections, TileSections
from wiremill.alignment.settings import PITCH, AlignSettings, StitchSettings, max_shift
from wiremill.alignment.stitching.given_matches import GivenMatches
from wiremill.alignment.stitching.lens_stage import Calibration, Lens
from wiremill.alignment.stitching.montage_stage import Montages, looks_as_stitched
from wiremill.alignment.stored import ALIGNMENT, DEFECTS, FIELD, LENS, MONTAGES, ROUGH, STITCHING
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.alignment.window import coarsened, refined
from wiremill.engine.folder import RunFolder
from wiremill.engine.planner import Step, blaming
from wiremill.engine.settings import S
from wiremill.engine.stage import Table
from wiremill.errors import WiremillError
from wiremill.nets.models import Model
from wiremill.nets.starters import STARTER
from wiremill.pipeline.given import RunPlanner
from wiremill.volumes.box import Resolution, flip
from wiremill.volumes.resample import covers
from wiremill.volumes.store import Store

# The keys that change no montage and no transform.
_LATER = {"on_failure", "render", "margin", "lens", "matches", "earlier", "sections"}
_LATER |= {"fine", "pixel", "detect", "defects", "field", "composite"}


def plan_stitching(planner: RunPlanner, settings: StitchSettings) -> None:
    output, montages = planner.output, _plan_montages(planner, settings)
    if settings.on_failure != "mark":
        summary, may_ask = montages.table(STITCHING), settings.on_failure == "ask"
        planner.add(MontageInspection(output=output, summary=summary, may_ask=may_ask))

    tiles, steady = montages.tiles, settings.margin is None
    usual = max_shift(settings, min(tiles.first.size)) / 2
    canvas = tiles.canvas(usual if settings.margin is None else settings.margin, steady)
    box = planner.bbox or canvas
    source = TileSections(
        tiles, montages.table(MONTAGES), montages.lineage(), box, not planner.bbox
    )
    if not ((box & canvas).size and source.numbers()):
        raise WiremillError(f"bbox {box} holds none of the tiles, which lie in {canvas}")
    planner.stitched = source
    if settings.render:
        frame: dict[str, Any] = {"box": box, "resolution": _resolution(planner)}
        planner.add(Stitched(output=output, source=source, alignment=None, **frame))


def _plan_montages(planner: RunPlanner, settings: StitchSettings) -> Montages:
    """Once the run has opened its folder, its tiles are those that it found then."""
    output, lens, given = planner.output, None, None
    images = settings.render or "align" in planner.keys or not settings.matches
    with blaming("inputs.tiles"):
        if planner.opened:
            tiles = TileSet.saved(images, output)
        else:
            likeness = partial(looks_as_stitched, output, settings)
            tiles = TileSet.read(str(planner.inputs.tiles), images, output, likeness)
    if tiles.unproven:
        planner.notes.append(
            f"The tiles of sections {spans(tiles.unproven)} have new dates, and no checksums were "
            "stored of them. They are taken for copies; if you replaced any, choose another output."
        )
    if settings.lens:
        with blaming("stitch.lens"):
            calibration = Calibration.open(settings.lens, output, planner.opened)
            fit = Lens(output=output, calibration=calibration, max_shift=settings.max_shift)
        if calibration.unproven:
            planner.notes.append(
                "No checksum was stored of the lens's tiles. They are taken for copies; "
                "if you replaced any, choose another output."
            )
        lens = planner.add(fit).table(LENS)
    if settings.matches:
        with blaming("stitch.matches"):
            given = GivenMatches.open(settings.matches)
            if not (planner.opened or any(given.of(tiles.section(z)) for z in tiles.entries)):
                raise WiremillError("none of them is between two of the listed tiles")
    return planner.add(
        Montages(output=output, tiles=tiles, lens=lens, given=given, settings=_own(settings))
    )


def plan_alignment(planner: RunPlanner, settings: AlignSettings) -> None:
    source = planner.stitched or LayerSections(replace(planner.feed("image"), role="unaligned"))
    output, resolution = planner.output, _resolution(planner)
    mask = planner.withdraw(DEFECTS)  # the run's own layer of that name is in the rough frame
    alignment = _plan_rough(planner, settings, source).table(ALIGNMENT)
    if settings.on_failure != "mark":
        may_ask = settings.on_failure == "ask"
        planner.add(AlignmentInspection(output=output, summary=alignment, may_ask=may_ask))
    room = 0, settings.margin, settings.margin
    box, reach = source.box.grown(room, room), 0.0
    if settings.fine:
        factor = 2 ** max(math.ceil(math.log2(settings.pixel / resolution[2])), 0)
        z, y, x = resolution
        small: dict[str, Any] = {
            "output": output,
            "alignment": alignment,
            "box": refined(coarsened(box, PITCH * factor), PITCH),
            "resolution": (z, factor * y, factor * x),
            "factor": factor,
        }
        planner.add(Rough(source=source, **small))
        if mask:
            if not covers(mask.layer, source.box, resolution):
                raise WiremillError(f"inputs.defects does not cover the sections' box {source.box}")
            planner.add(GivenDefects(source=MaskSections(mask, source.box, resolution), **small))
        elif settings.detect:
            with blaming("align.defects"):
                stage = Defects.of(output, {"image": planner.for_nets(ROUGH)}, settings.defects)
                planner.add(replace(stage, hides_margin=planner.edition > 1))
        reach = _plan_fine(planner, settings, factor, alignment).reach
    planner.add(
        Aligned(
            output=output,
            source=source,
            alignment=alignment,
            box=box,
            resolution=resolution,
            field=planner.feeds.get(FIELD),
            reach=reach,
            composite=settings.composite,
        )
    )


def _plan_rough(
    planner: RunPlanner, settings: AlignSettings, source: TileSections | LayerSections
) -> RoughAlignment:
    earlier, points, resolution = None, planner.inputs.crack_points, _resolution(planner)
    if settings.earlier and settings.sections:
        with blaming("align.earlier"):
            if Store(settings.earlier) == planner.output / ALIGNMENT:
                raise WiremillError("the run would replace that file; choose another output")
            earlier = Earlier.open(settings.earlier, settings.sections, source.numbers())
    with blaming("inputs.crack_points"):
        cracks = CrackPoints.open(points, resolution, source.numbers()) if points else None
    return planner.add(
        RoughAlignment(
            output=planner.output,
            source=source,
            earlier=earlier,
            settings=_own(settings),
            cracks=cracks,
            resolution=resolution,
        )
    )


def _plan_fine(
    planner: RunPlanner, settings: AlignSettings, factor: int, alignment: Table
) -> FineAlignment:
    own, held, rough = settings.field, None, planner.feed(ROUGH)
    with blaming("align.field.model"):
        model = Model.open(own.model, "aligner") if "net" in own.methods else None
    if settings.earlier and settings.sections:
        with blaming("align.earlier"):
            field = RunFolder(Store.holding(settings.earlier)[0]).feed(FIELD, "align.fine")
            if refined(field.box, PITCH) != rough.box:
                raise WiremillError("its field is of another box, or of another align.pixel")
        held = Held(field, *settings.sections)
    return planner.add(
        FineAlignment(
            output=planner.output,
            rough=rough,
            defects=planner.feeds.get(DEFECTS),
            factor=factor,
            settings=own.model_copy(update={"model": STARTER}),  # a model counts by its content
            model=model,
            held=held,
            by_images=planner.edition > 1,
            alignment=alignment if planner.edition > 1 else None,
        )
    )


def _resolution(planner: RunPlanner) -> Resolution:
    if planner.inputs.tiles and planner.inputs.resolution:
        return flip(planner.inputs.resolution)
    return planner.feed("image").layer.resolution


def _own(settings: S) -> S:
    return type(settings)(**settings.model_dump(exclude=_LATER))


STITCH = Step(plan_stitching, Lens, Montages, MontageInspection, Stitched)
ALIGN = Step(
    plan_alignment,
    *(RoughAlignment, AlignmentInspection, Rough, GivenDefects, Defects, FineAlignment, Aligned),
)
