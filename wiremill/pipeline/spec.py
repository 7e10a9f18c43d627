"""The run spec. A step is registered by its key here, with the `Step` that plans it."""

from typing import Annotated, Any, Literal, Self

from pydantic import model_validator

from wiremill.alignment.settings import AlignSettings, StitchSettings
from wiremill.analysis.strength.settings import StrengthSettings
from wiremill.engine.settings import Corners, Length, Location, Settings
from wiremill.pipeline.inputs import Inputs
from wiremill.pipeline.step import Step
from wiremill.pipeline.steps.affinities import AFFINITIES_STEP, AffinitySettings
from wiremill.pipeline.steps.align import ALIGN_STEP
from wiremill.pipeline.steps.cells import CELLS_STEP, CellSettings
from wiremill.pipeline.steps.components import COMPONENTS_STEP, ComponentSettings
from wiremill.pipeline.steps.connection_strength import CONNECTION_STRENGTH_STEP
from wiremill.pipeline.steps.copies import COPIES_STEP, CopySettings
from wiremill.pipeline.steps.corrections import CORRECTIONS_STEP, CorrectionSettings
from wiremill.pipeline.steps.edit import EDIT_STEP, EditSettings
from wiremill.pipeline.steps.embeddings import EMBEDDINGS_STEP, EmbeddingSettings
from wiremill.pipeline.steps.export import EXPORT_STEP, ExportSettings
from wiremill.pipeline.steps.meshes import MESHES_STEP, MeshSettings
from wiremill.pipeline.steps.pyramids import PYRAMIDS_STEP, PyramidSettings
from wiremill.pipeline.steps.segment import SEGMENT_STEP
from wiremill.pipeline.steps.semantic import SEMANTIC_STEP, SemanticSettings
from wiremill.pipeline.steps.skeletons import SKELETONS_STEP
from wiremill.pipeline.steps.stitch import STITCH_STEP
from wiremill.pipeline.steps.synapses import SYNAPSES_STEP, SynapseSettings
from wiremill.pipeline.steps.tissue import TISSUE_STEP, TissueSettings
from wiremill.pipeline.storage import Prices, Storage
from wiremill.segmentation.settings import SegmentSettings
from wiremill.shapes.settings import SkeletonSettings
from wiremill.volumes.box import Box


class Limits(Settings):
    """A run that passes a limit fails, and keeps its finished tasks for the next."""

    hours: Length | None = None
    """The most time from start to end."""
    machine_hours: Length | None = None
    """The most hours of machines in instance groups."""


class Spec(Settings):
    """A run. A step runs when its key is present, and steps run in the order of the keys here."""

    format_version: Literal[1] = 1
    """The version of these keys."""
    output: Location
    """The run's folder: new, empty, or that of an earlier run."""
    inputs: Inputs = Inputs()
    bbox: Corners | None = None
    """`[x0, y0, z0, x1, y1, z1]` in voxels; the second corner is outside. By default, all."""
    stitch: Annotated[StitchSettings | None, STITCH_STEP] = None
    align: Annotated[AlignSettings | None, ALIGN_STEP] = None
    tissue: Annotated[TissueSettings | None, TISSUE_STEP] = None
    affinities: Annotated[AffinitySettings | None, AFFINITIES_STEP] = None
    semantic: Annotated[SemanticSettings | None, SEMANTIC_STEP] = None
    segment: Annotated[SegmentSettings | None, SEGMENT_STEP] = None
    corrections: Annotated[CorrectionSettings | None, CORRECTIONS_STEP] = None
    copies: Annotated[CopySettings, COPIES_STEP] = CopySettings()
    edit: Annotated[EditSettings | None, EDIT_STEP] = None
    synapses: Annotated[SynapseSettings | None, SYNAPSES_STEP] = None
    components: Annotated[ComponentSettings | None, COMPONENTS_STEP] = None
    export: Annotated[ExportSettings | None, EXPORT_STEP] = None
    pyramids: Annotated[PyramidSettings | None, PYRAMIDS_STEP] = None
    meshes: Annotated[MeshSettings | None, MESHES_STEP] = None
    skeletons: Annotated[SkeletonSettings | None, SKELETONS_STEP] = None
    cells: Annotated[CellSettings | None, CELLS_STEP] = None
    embeddings: Annotated[EmbeddingSettings | None, EMBEDDINGS_STEP] = None
    connection_strength: Annotated[StrengthSettings | None, CONNECTION_STRENGTH_STEP] = None
    report: bool = True
    """End with `report.html`."""
    limits: Limits = Limits()
    storage: Storage = Storage()
    prices: Prices = Prices()

    retired = ("defaults",)

    @model_validator(mode="after")
    def _connected(self) -> Self:
        for key in STAGE_KEYS:
            if key in self.model_fields_set and getattr(self, key) is None:
                raise ValueError(
                    f"{key} is empty: write `{key}: {{}}` to run it, or remove the key"
                )
        if not any(getattr(self, key) for key in STAGE_KEYS):
            raise ValueError(
                f"nothing to run: add one of {', '.join(STAGE_KEYS)}, as in `segment: {{}}`"
            )
        if self.export:
            self._exports_alone()
        self._has_image()
        floods = self.segment and self.segment.method == "ffn"
        self._one_source("affinities", "affinities", needed_by="" if floods else "segment")
        self._one_source("semantic", "semantic", needed_by="corrections")
        if not self.segment and (self.corrections or self.copies != CopySettings()):
            raise ValueError(f"{'corrections' if self.corrections else 'copies'} needs `segment`")
        if self.edit:
            self._edits_alone()
        else:
            for key in ("synapses", "meshes", "skeletons", "cells", "embeddings"):
                self._one_source("segmentation", "segment", needed_by=key)
        if self.components and not self.inputs.probability:
            raise ValueError("components needs inputs.probability")
        if self.synapses and self.synapses.orient and not (self.semantic or self.inputs.semantic):
            raise ValueError("synapses.orient needs inputs.semantic, or `semantic: {}` to make it")
        if (self.inputs.true_synapses or self.inputs.true_skeletons) and not self.inputs.truth:
            raise ValueError(
                "a run is scored only with inputs.truth; `wiremill evaluate` needs none"
            )
        return self

    @property
    def box(self) -> Box | None:
        """`bbox`, in the order z, y, x."""
        return Box.from_xyz(self.bbox) if self.bbox else None

    @property
    def steps(self) -> dict[str, Settings]:
        """The settings of each step that the spec asks for, by its key and in running order."""
        settings = {key: getattr(self, key) for key in STEPS}
        return {key: step for key, step in settings.items() if step not in (None, CopySettings())}

    @property
    def runs_nets(self) -> bool:
        """Whether any net looks at the image that masks are for."""
        floods = self.segment and self.segment.method != "watershed"
        classifies = self.tissue and not self.inputs.tissue
        others = self.affinities, self.semantic, self.synapses, self.embeddings
        return bool(floods or classifies or any(others))

    @property
    def copies_segmentation(self) -> bool:
        """Whether a given segmentation must come into the run's folder, to be added to."""
        elsewhere = self.inputs.segmentation not in (None, f"{self.output}/segmentation")
        return elsewhere and bool(self.pyramids or self.meshes or self.skeletons)

    def _has_image(self) -> None:
        inputs = self.inputs
        if bool(self.stitch) != bool(inputs.tiles):
            raise ValueError("inputs.tiles and `stitch: {}` go together")
        if inputs.tiles and not inputs.resolution:
            raise ValueError("inputs.tiles needs inputs.resolution, as in [4, 4, 40]")
        unaligned = ["image"] if self.stitch else []
        if self.stitch or self.align:
            unaligned += ["affinities", "segmentation", "clefts", "probability"]
        if given := [key for key in unaligned if getattr(inputs, key)]:
            raise ValueError(f"inputs.{given[0]} cannot be given where the run makes its own image")
        if self.align and not (self.stitch or inputs.image):
            raise ValueError("align needs inputs.image, or inputs.tiles and `stitch: {}`")
        image = inputs.image or self.align or (self.stitch and self.stitch.render)
        if self.segment and self.segment.method != "watershed" and not image:
            raise ValueError(f"segment.method {self.segment.method} needs inputs.image")
        without_image = {"tissue": inputs.tissue, "embeddings": self.edit}
        for key in ("tissue", "affinities", "semantic", "synapses", "embeddings"):
            if getattr(self, key) and not (image or without_image.get(key)):
                raise ValueError(f"{key} needs inputs.image, or one that the run renders")

    def _exports_alone(self) -> None:
        others = [key for key in (*STAGE_KEYS, "bbox") if key != "export" and getattr(self, key)]
        others += [f"inputs.{key}" for key, value in self.inputs if value]
        if others:
            raise ValueError(f"export is a run of its own; remove {others[0]}")

    def _edits_alone(self) -> None:
        for key in (*STAGE_KEYS[: STAGE_KEYS.index("edit")], "synapses", "components", "bbox"):
            if getattr(self, key):
                raise ValueError(f"edit takes its results from the earlier run; remove {key}")
        for key in ("image", "segmentation"):
            if getattr(self.inputs, key):
                raise ValueError(f"edit takes its layers from the earlier run; remove inputs.{key}")

    def _one_source(self, layer: str, maker: str, needed_by: str = "") -> None:
        given, made = getattr(self.inputs, layer), getattr(self, maker)
        if given and made:
            raise ValueError(
                f"inputs.{layer} is given, and `{maker}` would make it too; remove one"
            )
        if needed_by and getattr(self, needed_by) and not (given or made):
            raise ValueError(f"{needed_by} needs inputs.{layer}, or `{maker}: {{}}` to make it")

    @property
    def written(self) -> dict[str, Any]:
        """The keys that are set, as JSON, without the defaults."""
        return self.model_dump(mode="json", exclude_unset=True)

    def resolved(self) -> dict[str, Any]:
        """Every setting, with absolute paths: a spec that means the same anywhere."""
        return self.model_dump(mode="json", exclude_none=True)


STEPS = {
    key: step
    for key, field in Spec.model_fields.items()
    for step in field.metadata
    if isinstance(step, Step)
}
STAGE_KEYS = tuple(key for key in STEPS if Spec.model_fields[key].default is None)
