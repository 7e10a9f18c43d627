"""The key `stitch`: join each section's tiles into one picture."""

from functools import partial
from typing import Any

from wiremill.alignment.inspection_stage import MontageInspection, spans
from wiremill.alignment.render_stage import Stitched
from wiremill.alignment.sections import TileSections
from wiremill.alignment.settings import StitchSettings, max_shift
from wiremill.alignment.stitching.given_matches import GivenMatches
from wiremill.alignment.stitching.lens_stage import Calibration, Lens
from wiremill.alignment.stitching.montage_stage import Montages
from wiremill.alignment.stored import LENS, MONTAGES, STITCHING
from wiremill.alignment.tiles.tile_set import TileSet
from wiremill.engine.fingerprints import facts_of
from wiremill.engine.folder.entries import with_followers
from wiremill.engine.settings import S
from wiremill.errors import WiremillError, blaming
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.review.report.report_stage import Report
from wiremill.volumes.box import Resolution, flip

_LATER = {"on_failure", "render", "margin", "lens", "matches", "earlier", "sections"}
_LATER |= {"fine", "pixel", "detect", "defects", "field", "composite"}


def plan(planner: Planner, settings: StitchSettings) -> None:
    output, montages = planner.output, _plan_montages(planner, settings)
    if settings.on_failure != "mark":
        summary, may_ask = montages.table(STITCHING), settings.on_failure == "ask"
        planner.add(MontageInspection(output=output, summary=summary, may_ask=may_ask))
    source = _offer_sections(planner, settings)
    if settings.render:
        frame: dict[str, Any] = {"box": source.box, "resolution": resolution_of(planner)}
        planner.add(Stitched(output=output, source=source, alignment=None, **frame))


def _offer_sections(planner: Planner, settings: StitchSettings) -> TileSections:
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
def _tiles(planner: Planner, settings: StitchSettings) -> TileSet:
    """The run's tiles. They are listed once, and workers take the list that was saved then."""
    images = settings.render or "align" in planner.steps or not settings.matches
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
def _calibration(planner: Planner, url: str) -> Calibration:
    return Calibration.open(url, planner.output, planner.opened)


@blaming("stitch.matches")
def _matches(settings: StitchSettings) -> GivenMatches | None:
    return GivenMatches.open(settings.matches) if settings.matches else None


def _plan_montages(planner: Planner, settings: StitchSettings) -> Montages:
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
        Montages(
            output=output, tiles=tiles, lens=lens, given=given, settings=placing_keys(settings)
        )
    )


def _stitching_sources(planner: Planner, settings: StitchSettings) -> dict[str, Any]:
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
    return digests | tiles_box(planner) | {"inputs.resolution": planner.inputs.resolution}


def tiles_box(planner: Planner) -> dict[str, Any]:
    """The source that stands for `bbox` where no layer has that box."""
    return {"bbox": planner.bbox.xyz} if planner.bbox and planner.inputs.tiles else {}


def _goes_on(planner: Planner, settings: StitchSettings, name: str, before: Any) -> bool:
    """Whether the tiles have only gained sections, or been retaken where only a montage goes."""
    since = _tiles(planner, settings).since
    if name != "inputs.tiles" or not since or since.digest != before or since.lost:
        return False
    cheap = {Report.name, *(stage.name for stage in STITCH_STEP.stages)}
    later = set(with_followers([Montages.name], planner.recorded)) - cheap
    loses_more = any(planner.recorded[stage].get("finished") for stage in later)
    return bool(since.same and (since.added or not loses_more))


def resolution_of(planner: Planner) -> Resolution:
    """The (z, y, x) voxel size of the tiles or of the unaligned image, in nm."""
    if planner.inputs.tiles and planner.inputs.resolution:
        return flip(planner.inputs.resolution)
    return planner.feed("image").layer.resolution


def placing_keys(settings: S) -> S:
    """`settings` with the defaults for all keys that change no montage and no transform."""
    return type(settings)(**settings.model_dump(exclude=_LATER))


STITCH_STEP = Step(
    plan,
    (Lens, Montages, MontageInspection, Stitched),
    sources=_stitching_sources,
    ignored=("on_failure", "lens", "matches"),
    grows=_goes_on,
    if_kept=_offer_sections,
)
