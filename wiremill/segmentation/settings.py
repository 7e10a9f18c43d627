"""The `affinities` and `segment` keys of a run spec."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from wiremill.engine.settings import Fraction, Settings, Size
from wiremill.nets.settings import InferenceSettings

Voxels = Annotated[int, Field(ge=0, lt=1 << 62)]


@dataclass(frozen=True)
class Rules:
    """The keys that supervoxels depend on."""

    low: float
    high: float
    min_size: int
    dust_size: int


class AffinitySettings(InferenceSettings):
    """Boundary detection."""


class SemanticSettings(InferenceSettings):
    """Labelling of soma, axon, dendrite, glia and vessel, for `segment.semantic_constraint`."""


class SizeConstraint(Settings):
    """Keeps two large objects apart."""

    below: Fraction = 0.5
    """It applies to contacts with a lower mean affinity; 0 switches it off."""
    both: Voxels = 1_000
    """Both objects must have more supervoxels than this."""
    one: Voxels = 10_000
    """One of them must have more supervoxels than this."""


class SemanticConstraint(Settings):
    """With a semantic layer, keeps neurons from glia, and axons from dendrites and somata."""

    below: Fraction = 0.5
    """It applies to contacts with a lower mean affinity; 0 switches it off."""
    voxels: Voxels = 170_000
    """An object has a class once it has this many voxels."""
    share: Annotated[float, Field(gt=0.5, le=1)] = 0.6
    """The share of its voxels that must agree on the class."""


class SegmentSettings(Settings):
    """Watershed and agglomeration."""

    method: Literal["watershed"] = "watershed"
    """The segmenter."""
    chunk_size: Size = (256, 256, 64)
    """The voxels of one task. It never changes the result."""
    low: Fraction = 0.01
    """Edges up to this affinity are dropped."""
    high: Fraction = 0.99
    """Edges from this affinity up always link."""
    min_size: Voxels = 200
    """A basin with fewer voxels joins a neighbour."""
    dust_size: Voxels = 200
    """What still has fewer voxels becomes background."""
    threshold: Fraction = 0.35
    """Objects merge while their mean affinity is above this."""
    sweep: Annotated[tuple[Fraction, ...], Field(max_length=32)] = ()
    """Other thresholds to try on the same supervoxels; scored if there is `inputs.truth`."""
    myelin_threshold: Fraction = 0.3
    """Voxels whose fourth affinity channel is above this lose their edges; 1 keeps them all."""
    size_constraint: SizeConstraint = SizeConstraint()
    semantic_constraint: SemanticConstraint = SemanticConstraint()

    @property
    def rules(self) -> Rules:
        return Rules(self.low, self.high, self.min_size, self.dust_size)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low > self.high:
            raise ValueError(f"low ({self.low:g}) must not be above high ({self.high:g})")
        if len(set(self.sweep)) < len(self.sweep):
            raise ValueError("sweep lists a threshold twice")
        return self
