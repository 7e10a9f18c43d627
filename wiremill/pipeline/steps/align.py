"""The key `align`: place the sections, roughly and then finely, and render them."""

import math
from dataclasses import replace
from typing import Any

from wiremill.alignment.fine.defects_stage import Defects
from wiremill.alignment.fine.fine_stage import FineAlignment, Held
from wiremill.alignment.inspection_stage import AlignmentInspection
from wiremill.alignment.render_stage import Aligned, GivenDefects, Rough
from wiremill.alignment.rough.crack_points import CrackPoints
from wiremill.alignment.rough.rough_stage import Earlier, RoughAlignment
from wiremill.alignment.sections import LayerSections, MaskSections, TileSections
from wiremill.alignment.settings import PITCH, AlignSettings
from wiremill.alignment.stored import ALIGNMENT, DEFECTS, FIELD, ROUGH
from wiremill.alignment.window import coarsened, refined
from wiremill.engine.fingerprints import facts_of
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.stage import Table
from wiremill.errors import WiremillError, blaming
from wiremill.nets.models import Model
from wiremill.nets.starters import STARTER
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step, image_view
from wiremill.pipeline.steps.stitch import (
    placing_keys,
    resolution_of,
    tiles_box,
)
from wiremill.volumes.resample import covers
from wiremill.volumes.store import Store


def plan(planner: Planner, settings: AlignSettings) -> None:
    output, source, resolution = planner.output, _unaligned(planner), resolution_of(planner)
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


def _unaligned(planner: Planner) -> TileSections | LayerSections:
    return planner.stitched or LayerSections(replace(planner.feed("image"), role="unaligned"))


def _plan_rough(planner: Planner, settings: AlignSettings) -> RoughAlignment:
    return planner.add(
        RoughAlignment(
            output=planner.output,
            source=_unaligned(planner),
            earlier=_earlier(planner, settings),
            settings=placing_keys(settings),
            cracks=_crack_points(planner),
            resolution=resolution_of(planner),
        )
    )


@blaming("align.earlier")
def _earlier(planner: Planner, settings: AlignSettings) -> Earlier | None:
    if not (settings.earlier and settings.sections):
        return None
    if Store(settings.earlier) == planner.output / ALIGNMENT:
        raise WiremillError("the run would replace that file; choose another output")
    return Earlier.open(settings.earlier, settings.sections, _unaligned(planner).numbers())


@blaming("inputs.crack_points")
def _crack_points(planner: Planner) -> CrackPoints | None:
    if not (url := planner.inputs.crack_points):
        return None
    return CrackPoints.open(url, resolution_of(planner), _unaligned(planner).numbers())


def _alignment_sources(planner: Planner, settings: AlignSettings) -> dict[str, Any]:
    return {
        **image_view(planner),
        **tiles_box(planner),
        "align.earlier": facts_of(_earlier(planner, settings)),
        "inputs.crack_points": facts_of(_crack_points(planner)),
    }


def _withdraw_given_defects(planner: Planner, settings: AlignSettings) -> None:
    if DEFECTS in planner.feeds and not planner.feed(DEFECTS).maker:
        planner.withdraw(DEFECTS)


def _plan_fine(
    planner: Planner, settings: AlignSettings, factor: int, alignment: Table
) -> FineAlignment:
    fine, held, rough = settings.field, None, planner.feed(ROUGH)
    with blaming("align.field.model"):
        model = Model.open(fine.model, "aligner") if "net" in fine.methods else None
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
            settings=fine.model_copy(update={"model": STARTER}),  # a model counts by its content
            model=model,
            held=held,
            alignment=alignment,
        )
    )


ALIGN_STEP = Step(
    plan,
    (RoughAlignment, AlignmentInspection, Rough, GivenDefects, Defects, FineAlignment, Aligned),
    optional=("image", DEFECTS),
    sources=_alignment_sources,
    ignored=("on_failure", "earlier", "defects.chunk_size", "defects.external.trusted"),
    if_kept=_withdraw_given_defects,
)
