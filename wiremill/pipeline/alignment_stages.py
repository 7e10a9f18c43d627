"""The stages that make a run's image, from tiles or from unaligned sections."""

import math
from collections.abc import Generator, Iterator, Mapping

from wiremill.alignment.fine.defects_stage import Defects
from wiremill.alignment.fine.fine_stage import FineAlignment, Held
from wiremill.alignment.inspection import AlignmentInspection, MontageInspection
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
from wiremill.engine.folder import RunFolder
from wiremill.engine.settings import S
from wiremill.engine.stage import Feed, Stage
from wiremill.errors import WiremillError
from wiremill.nets.models import STARTER, Model
from wiremill.pipeline.inputs import blaming
from wiremill.pipeline.spec import Spec
from wiremill.volumes.box import Box, Resolution, flip
from wiremill.volumes.resample import covers
from wiremill.volumes.store import Store

# The keys that change no montage and no transform.
_LATER = {"on_failure", "render", "margin", "lens", "matches", "earlier", "sections"}
_LATER |= {"fine", "pixel", "detect", "defects", "field", "composite"}


def alignment_stages(
    spec: Spec, output: Store, feeds: Mapping[str, Feed], opened: bool
) -> Iterator[Stage]:
    """Once the run has `opened` its folder, its tiles are those that it found then."""
    source: TileSections | LayerSections
    if spec.stitch:
        assert spec.inputs.resolution
        resolution = flip(spec.inputs.resolution)
        source = yield from _stitch(spec, spec.stitch, output, resolution, opened)
    else:
        source, resolution = LayerSections(feeds["image"]), feeds["image"].layer.resolution
    if spec.align:
        yield from _align(spec.align, spec.inputs.crack_points, source, output, resolution, feeds)


def _stitch(
    spec: Spec, settings: StitchSettings, output: Store, resolution: Resolution, opened: bool
) -> Generator[Stage, None, TileSections]:
    with blaming("inputs.tiles"):
        images = settings.render or bool(spec.align) or not settings.matches
        url = str(spec.inputs.tiles)
        tiles = TileSet.saved(images, output) if opened else TileSet.read(url, images, output)
    lens = given = None
    if settings.lens:
        with blaming("stitch.lens"):
            yield (fit := Lens(output, Calibration.open(settings.lens), settings.max_shift))
        lens = fit.table(LENS)
    if settings.matches:
        with blaming("stitch.matches"):
            given = GivenMatches.open(settings.matches)
            if not (opened or any(given.of(tiles.section(z)) for z in tiles.entries)):
                raise WiremillError("none of them is between two of the listed tiles")
    yield (montages := Montages(output, tiles, lens, given, _own(settings)))
    if settings.on_failure != "mark":
        yield MontageInspection(output, montages.table(STITCHING), settings.on_failure == "ask")

    usual = max_shift(settings, min(tiles.first.size)) / 2
    canvas = (
        tiles.canvas(usual, True)
        if settings.margin is None
        else tiles.canvas(settings.margin, False)
    )
    box = Box.from_xyz(spec.bbox) if spec.bbox else canvas
    source = TileSections(tiles, montages.table(MONTAGES), montages.lineage(), box, not spec.bbox)
    if not ((box & canvas).size and source.numbers()):
        raise WiremillError(f"bbox {box} holds none of the tiles, which lie in {canvas}")
    if settings.render:
        yield Stitched(output, source, None, box, resolution)
    return source


def _align(
    settings: AlignSettings,
    points: str | None,
    source: TileSections | LayerSections,
    output: Store,
    resolution: Resolution,
    feeds: Mapping[str, Feed],
) -> Iterator[Stage]:
    earlier = None
    if settings.earlier and settings.sections:
        with blaming("align.earlier"):
            if Store(settings.earlier) == output / ALIGNMENT:
                raise WiremillError("the run would replace that file; choose another output")
            earlier = Earlier.open(settings.earlier, settings.sections, source.numbers())
    with blaming("inputs.crack_points"):
        cracks = CrackPoints.open(points, resolution, source.numbers()) if points else None
    yield (rough := RoughAlignment(output, source, earlier, _own(settings), cracks, resolution))
    alignment, room = rough.table(ALIGNMENT), (0, settings.margin, settings.margin)
    if settings.on_failure != "mark":
        yield AlignmentInspection(output, alignment, settings.on_failure == "ask")
    box, field, reach = source.box.grown(room, room), None, 0.0
    if settings.fine:
        factor = 2 ** max(math.ceil(math.log2(settings.pixel / resolution[2])), 0)
        z, y, x = resolution
        small = refined(coarsened(box, PITCH * factor), PITCH), (z, factor * y, factor * x), factor
        yield Rough(output, source, alignment, *small)
        if given := feeds.get("given_defects"):
            if not covers(given.layer, source.box, resolution):
                raise WiremillError(f"inputs.defects does not cover the sections' box {source.box}")
            mask = MaskSections(given, source.box, resolution)
            yield GivenDefects(output, mask, alignment, *small)
        elif settings.detect:
            with blaming("align.defects"):
                yield Defects.of(output, {"image": feeds[ROUGH]}, settings.defects)
        yield (fine := _fine(settings, output, feeds, factor))
        field, reach = feeds[FIELD], fine.reach
    yield Aligned(output, source, alignment, box, resolution, 1, field, reach, settings.composite)


def _fine(
    settings: AlignSettings, output: Store, feeds: Mapping[str, Feed], factor: int
) -> FineAlignment:
    own, held = settings.field, None
    with blaming("align.field.model"):
        model = Model.open(own.model, "aligner") if "net" in own.methods else None
    if settings.earlier and settings.sections:
        with blaming("align.earlier"):
            field = RunFolder(Store.holding(settings.earlier)[0]).feed(FIELD, "align.fine")
            if refined(field.box, PITCH) != feeds[ROUGH].box:
                raise WiremillError("its field is of another box, or of another align.pixel")
        held = Held(field, *settings.sections)
    unnamed = own.model_copy(update={"model": STARTER})  # a model counts by its content
    return FineAlignment(output, feeds[ROUGH], feeds.get(DEFECTS), factor, unnamed, model, held)


def _own(settings: S) -> S:
    return type(settings)(**settings.model_dump(exclude=_LATER))
