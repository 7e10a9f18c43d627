"""The key `tissue`: classify the tissue, and take a mask and somata from the classes."""

from collections.abc import Collection
from dataclasses import replace
from typing import Literal, Self

from pydantic import model_validator

from wiremill.engine.settings import Length, Settings, Size
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError, blaming
from wiremill.nets.inference.runner import Runner
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.models import Model, ModelName, Precision
from wiremill.nets.starters import STARTER
from wiremill.nets.tasks import HEADS, tissue_number
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import MASKS, Step, image_view
from wiremill.segmentation.annotations import FoundSomata, Somata
from wiremill.tissue.nuclei_stage import SOMATA, Nuclei, check_unedited, listed_somata
from wiremill.tissue.tissue_stage import TISSUE, Tissue, recorded_untaught
from wiremill.volumes.box import Box, describe, flip
from wiremill.volumes.resample import footprint
from wiremill.volumes.store import Store


class TissueSettings(Settings):
    """Neuropil, nucleus, myelin and vessel at low resolution, for masks and for somata."""

    model: ModelName = STARTER
    """`starter`, which knows only neuropil and myelin, or the path or URL of a model file."""
    mask: tuple[Literal["neuropil", "nucleus", "myelin", "vessel"], ...] = ()
    """The classes that later nets and the segmentation leave out, as under `inputs.output_mask`."""
    somata: bool | None = None
    """List a soma for each nucleus. By default, if nuclei were taught and are not masked."""
    min_nucleus: Length = 10
    """Smaller nuclei are dropped, in cubic micrometres."""
    max_nucleus: Length = 1500
    """Larger nuclei are marked `large` in `somata.csv`, in cubic micrometres."""
    chunk_size: Size = (512, 512, 64)
    """The voxels of one task, at the low resolution. It never changes the result."""
    precision: Precision = "auto"
    """`auto` uses bfloat16 on hardware that has it."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_nucleus >= self.max_nucleus:
            raise ValueError("min_nucleus must be under max_nucleus; both are in cubic micrometres")
        if self.somata and "nucleus" in self.mask:
            raise ValueError("a masked nucleus lies in no segment, and cannot be its soma")
        return self


@blaming("tissue")
def plan(planner: Planner, settings: TissueSettings) -> None:
    main = planner.feeds.get("image") or next(iter(planner.feeds.values()))
    if given := planner.feeds.get(TISSUE):
        if settings.model != STARTER:
            raise WiremillError("inputs.tissue is given, and model would make it too; remove one")
        untaught, source = recorded_untaught(given.layer), "the model behind inputs.tissue"
    else:
        untaught = planner.add(_classifying(planner, settings)).untaught
        source = "the starter" if settings.model == STARTER else str(Store(settings.model))
    _check_taught(settings, untaught or (), source)
    if untaught:
        planner.notes.append(
            f"Tissue classes come from {source}, which was not taught {' or '.join(untaught)}, "
            "and will give them another class."
        )
    if settings.mask and not given and settings.model == STARTER:
        planner.notes.append(
            "On images unlike its own mouse cortex, the starter takes much else for myelin, and "
            "what is masked is never segmented. Look at the layer tissue before you trust it."
        )
    _offer_mask(planner, settings)
    usual = untaught is not None and "nucleus" not in (*untaught, *settings.mask)
    if usual if settings.somata is None else settings.somata:
        _plan_nuclei(planner, settings, main)
    elif given and not settings.mask:
        raise WiremillError("with inputs.tissue, say what it is for: `somata: true`, or a mask")


def _offer_mask(planner: Planner, settings: TissueSettings) -> None:
    if not planner.opened:
        check_unedited(planner.output)
    if settings.mask:
        planner.mask_out(TISSUE, tuple(sorted(set(map(tissue_number, settings.mask)))))


def _classifying(planner: Planner, settings: TissueSettings) -> Tissue:
    feeds, card = planner.feeds_for_nets, Model.open(settings.model, "tissue").card
    # Contrast is set patch by patch, and one nucleus can fill a patch; so they are as in training.
    keys = InferenceSettings(
        model=settings.model, patch_size=card.patch, precision=settings.precision
    )
    runner = Runner.of("tissue", keys)
    return Tissue(
        output=planner.output,
        image=feeds["image"],
        input_mask=feeds.get("input_mask"),
        output_mask=feeds.get("output_mask"),
        runner=runner,
        step=runner.step_for(feeds["image"].layer.resolution),
        chunk=flip(settings.chunk_size),
    )


def _check_taught(settings: TissueSettings, untaught: Collection[str], source: str) -> None:
    asked = dict.fromkeys(settings.mask, "mask") | (
        {"nucleus": "somata"} if settings.somata else {}
    )
    legend = ", ".join(f"{tissue_number(name)} {name}" for name in HEADS["tissue"])
    if name := next((name for name in asked if name in untaught), None):
        raise WiremillError(
            f"{asked[name]} needs the class {name}, which {source} was not taught. Paint some "
            f"strokes in a few sections ({legend}), run `wiremill train` on them with "
            "`task: tissue`, and name the result as tissue.model"
        )


def _plan_nuclei(planner: Planner, settings: TissueSettings, main: Feed) -> None:
    classes, voxel, listed = planner.feed(TISSUE), main.layer.resolution, planner.inputs.somata
    if listed and Store(listed) == planner.output / SOMATA:
        raise WiremillError(f"the run may replace {Store(listed)}; move it elsewhere first")
    if not classes.maker:
        covered = footprint(main.box, voxel, classes.layer) & classes.layer.bounds
        classes = replace(classes, box=covered)
    planner.add(
        Nuclei(
            output=planner.output,
            source=classes,
            chunk=flip(settings.chunk_size),
            min_volume=settings.min_nucleus * 1e9,
            max_volume=settings.max_nucleus * 1e9,
            box=main.box,
            voxel=voxel,
        )
    )
    planner.notes.append(
        f"The somata are those of inputs.somata, and not the nuclei in {SOMATA}."
        if listed
        else f"Each nucleus becomes a soma in {SOMATA}, in voxels of {describe(voxel)} nm."
    )
    if "segment" in planner.steps and not listed:
        planner.notes.append(
            "If the boundary model takes the nuclear envelope for a membrane, as the starters do, "
            "a soma's point holds only its nucleus, and not the cell around it."
        )


def check_somata_kept(output: Store, replaced: Collection[str]) -> None:
    """A spec without `tissue` deletes the list too, if it changes what that was made from."""
    if Nuclei.name in replaced:
        check_unedited(output)


def somata_of(planner: Planner, volume: Box) -> Somata | FoundSomata | None:
    """The one place that decides where a run's somata come from: a user's list, or else nuclei."""
    lists = (run.spec()["inputs"].get("somata") for run in planner.edited_runs)
    if url := planner.inputs.somata or next(filter(None, lists), None):
        with blaming("inputs.somata"):
            return Somata.open(url, volume)
    if listed := planner.table(SOMATA):
        return FoundSomata(listed)
    earlier = listed_somata(planner.edited_runs[-1]) if planner.edited_runs else None
    return FoundSomata(earlier) if earlier else None


TISSUE_STEP = Step(
    plan,
    (Tissue, Nuclei),
    optional=(*MASKS, TISSUE),
    sources=image_view,
    ignored=("chunk_size",),
    if_kept=_offer_mask,
)
