"""The stages that make a run's image, from tiles or from unaligned sections."""

from collections.abc import Generator, Iterator, Mapping

from wiremill.alignment.given_matches import GivenMatches
from wiremill.alignment.inspection import AlignmentInspection, MontageInspection
from wiremill.alignment.lens_stage import Calibration, Lens
from wiremill.alignment.montage_stage import Montages
from wiremill.alignment.render_stage import Aligned, Stitched
from wiremill.alignment.rough_stage import Earlier, RoughAlignment
from wiremill.alignment.sections import LayerSections, TileSections
from wiremill.alignment.settings import AlignSettings, StitchSettings, max_shift
from wiremill.alignment.stored import ALIGNMENT, LENS, MONTAGES, STITCHING
from wiremill.alignment.tile_set import TileSet
from wiremill.engine.settings import S
from wiremill.engine.stage import Feed, Stage
from wiremill.errors import WiremillError
from wiremill.pipeline.inputs import blaming
from wiremill.pipeline.spec import Spec
from wiremill.volumes.box import Box, Resolution, flip
from wiremill.volumes.store import Store

# The keys that change no montage and no transform.
_LATER = {"on_failure", "render", "margin", "lens", "matches", "earlier", "sections"}


def assembly_stages(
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
        yield from _align(spec.align, source, output, resolution)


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
    source: TileSections | LayerSections,
    output: Store,
    resolution: Resolution,
) -> Iterator[Stage]:
    earlier = None
    if settings.earlier and settings.sections:
        with blaming("align.earlier"):
            if Store(settings.earlier) == output / ALIGNMENT:
                raise WiremillError("the run would replace that file; name a copy of it")
            earlier = Earlier.open(settings.earlier, settings.sections, source.numbers())
    yield (rough := RoughAlignment(output, source, earlier, _own(settings)))
    if settings.on_failure != "mark":
        yield AlignmentInspection(output, rough.table(ALIGNMENT), settings.on_failure == "ask")
    room = 0, settings.margin, settings.margin
    yield Aligned(output, source, rough.table(ALIGNMENT), source.box.grown(room, room), resolution)


def _own(settings: S) -> S:
    return type(settings)(**settings.model_dump(exclude=_LATER))
