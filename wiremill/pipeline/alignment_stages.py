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
from wiremill.alignment.stitching.montage_stage import Montages
from wiremill.alignment.stored import ALIGNMENT, DEFECTS, FIELD, LENS, MONTAGES, ROUGH, STITCHING
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.alignment.window import coarsened, refined
from wiremill.engine.fingerprints import facts_of
from wiremill.engine.folder.entries import with_followers
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.planner import Step, blaming, image_view
from wiremill.engine.settings import S
from wiremill.engine.stage import Table
from wiremill.errors import WiremillError
from wiremill.nets.models import Model
from wiremill.nets.starters import STARTER
from wiremill.pipeline.given import RunPlanner
from wiremill.review.report.report_stage import Report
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
    source = _offer_sections(planner, settings)
    if settings.render:
        frame: dict[str, Any] = {"box": source.box, "resolution": _resolution(planner)}
        planner.add(Stitched(output=output, source=source, alignment=None, **frame))


def _offer_sections(planner: RunPlanner, settings: StitchSettings) -> TileSections:
    """The stitched sections, as alignment reads them."""
    tiles, montages = _tiles(planner, settings), planner.table(MONTAGES)
    assert montages
    usual, steady = max_shift(settings, min(tiles.first.size)) / 2, settings.margin is None
    canvas = tiles.canvas(usual if settings.margin is None else settings.margin, steady)
    box = planner.bbox or canvas
    planner.stitched = TileSections(tiles, montages, box, not planner.bbox)
    if not ((box & canvas).size and planner.stitched.numbers()):
        raise WiremillError(f"bbox {box} holds none of the tiles, which lie in {canvas}")
    return planner.stitched


@blaming("inputs.tiles")
def _tiles(planner: RunPlanner, settings: StitchSettings) -> TileSet:
    """They are listed once. When the run has opened its folder, they are those it found then."""
    images = settings.render or "align" in planner.keys or not settings.matches
    if planner.opened:
        return TileSet.saved(images, planner.output)
    if not planner.tiles:
        planner.tiles = TileSet.read(str(planner.inputs.tiles), images, planner.output)
        planner.remember.append(planner.tiles.save)
        if planner.tiles.unproven:
            planner.notes.append(
                f"The tiles of sections {spans(planner.tiles.unproven)} have new dates, and no "
                "checksums were stored of them. They are taken for copies; if you replaced any, "
                "use --redo stitch."
            )
    return planner.tiles


@blaming("stitch.lens")
def _calibration(planner: RunPlanner, url: str) -> Calibration:
    return Calibration.open(url, planner.output, planner.opened)


@blaming("stitch.matches")
def _matches(settings: StitchSettings) -> GivenMatches | None:
    return GivenMatches.open(settings.matches) if settings.matches else None


def _plan_montages(planner: RunPlanner, settings: StitchSettings) -> Montages:
    output, tiles, lens, given = planner.output, _tiles(planner, settings), None, _matches(settings)
    if settings.lens:
        calibration = _calibration(planner, settings.lens)
        fit = Lens(output=output, calibration=calibration, max_shift=settings.max_shift)
        lens = planner.add(fit).table(LENS)
    with blaming("stitch.matches"):
        matched = (given.of(tiles.section(z)) for z in tiles.entries) if given else ()
        if given and not (planner.opened or any(matched)):
            raise WiremillError("none of them is between two of the listed tiles")
    return planner.add(
        Montages(output=output, tiles=tiles, lens=lens, given=given, settings=_own(settings))
    )


def _stitching_sources(planner: RunPlanner, settings: StitchSettings) -> dict[str, Any]:
    sources = {"inputs.tiles": _tiles(planner, settings), "stitch.matches": _matches(settings)}
    digests = {name: facts_of(source) for name, source in sources.items()}
    if settings.lens:
        calibration = _calibration(planner, settings.lens)
        digests["stitch.lens"] = calibration.digest
        planner.remember.append(partial(calibration.save, planner.output))
        if calibration.unproven:
            planner.notes.append(
                "No checksum was stored of the lens's tiles. They are taken for copies; "
                "if you replaced any, use --redo stitch."
            )
    return digests | _tiles_box(planner) | {"inputs.resolution": planner.inputs.resolution}


def _tiles_box(planner: RunPlanner) -> dict[str, Any]:
    """The source that stands for `bbox` where no layer has that box."""
    return {"bbox": planner.bbox.xyz} if planner.bbox and planner.inputs.tiles else {}


def _goes_on(planner: RunPlanner, settings: StitchSettings, name: str, before: Any) -> bool:
    """New sections join unasked. So does one that was imaged again, if only its montage goes."""
    since = _tiles(planner, settings).since
    if name != "inputs.tiles" or not since or since.digest != before or since.lost:
        return False
    cheap = {Report.name, *(stage.name for stage in STITCH.stages)}
    later = set(with_followers([Montages.name], planner.recorded)) - cheap
    loses_more = any(planner.recorded[stage].get("finished") for stage in later)
    return bool(since.same and (since.added or not loses_more))


def plan_alignment(planner: RunPlanner, settings: AlignSettings) -> None:
    output, source, resolution = planner.output, _unaligned(planner), _resolution(planner)
    mask = planner.withdraw(DEFECTS)  # the run's own layer of that name is in the rough frame
    alignment = _plan_rough(planner, settings).table(ALIGNMENT)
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
                feeds = {"image": planner.for_nets(ROUGH)}
                planner.add(Defects.of(output, feeds, settings.defects))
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


def _unaligned(planner: RunPlanner) -> TileSections | LayerSections:
    return planner.stitched or LayerSections(replace(planner.feed("image"), role="unaligned"))


def _plan_rough(planner: RunPlanner, settings: AlignSettings) -> RoughAlignment:
    return planner.add(
        RoughAlignment(
            output=planner.output,
            source=_unaligned(planner),
            earlier=_earlier(planner, settings),
            settings=_own(settings),
            cracks=_crack_points(planner),
            resolution=_resolution(planner),
        )
    )


@blaming("align.earlier")
def _earlier(planner: RunPlanner, settings: AlignSettings) -> Earlier | None:
    if not (settings.earlier and settings.sections):
        return None
    if Store(settings.earlier) == planner.output / ALIGNMENT:
        raise WiremillError("the run would replace that file; choose another output")
    return Earlier.open(settings.earlier, settings.sections, _unaligned(planner).numbers())


@blaming("inputs.crack_points")
def _crack_points(planner: RunPlanner) -> CrackPoints | None:
    if not (url := planner.inputs.crack_points):
        return None
    return CrackPoints.open(url, _resolution(planner), _unaligned(planner).numbers())


def _alignment_sources(planner: RunPlanner, settings: AlignSettings) -> dict[str, Any]:
    return {
        **image_view(planner),
        **_tiles_box(planner),
        "align.earlier": facts_of(_earlier(planner, settings)),
        "inputs.crack_points": facts_of(_crack_points(planner)),
    }


def _withdraw_given_defects(planner: RunPlanner, settings: AlignSettings) -> None:
    if DEFECTS in planner.feeds and not planner.feed(DEFECTS).maker:
        planner.withdraw(DEFECTS)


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
            alignment=alignment,
        )
    )


def _resolution(planner: RunPlanner) -> Resolution:
    if planner.inputs.tiles and planner.inputs.resolution:
        return flip(planner.inputs.resolution)
    return planner.feed("image").layer.resolution


def _own(settings: S) -> S:
    return type(settings)(**settings.model_dump(exclude=_LATER))


STITCH = Step(
    plan_stitching,
    (Lens, Montages, MontageInspection, Stitched),
    sources=_stitching_sources,
    ignored=("on_failure", "lens", "matches"),
    grows=_goes_on,
    if_kept=_offer_sections,
)
ALIGN = Step(
    plan_alignment,
    (RoughAlignment, AlignmentInspection, Rough, GivenDefects, Defects, FineAlignment, Aligned),
    optional=("image", DEFECTS),
    sources=_alignment_sources,
    ignored=("on_failure", "earlier", "defects.chunk_size", "defects.external.trusted"),
    if_kept=_withdraw_given_defects,
)
