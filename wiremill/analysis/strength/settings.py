"""The `connection_strength` key of a run spec."""

from typing import Annotated

from pydantic import Field

from wiremill.analysis.significance import FEWEST_SHUFFLES
from wiremill.engine.settings import Settings, Size


class StrengthSettings(Settings):
    """Tests whether axons make stronger connections than synapses at random along them would."""

    chunk_size: Size = (512, 512, 64)
    """The voxels that a task reads together. It never changes the result."""
    seed: Annotated[int, Field(ge=0)] = 0
    """The same seed gives the same result."""
    shuffles: Annotated[int, Field(ge=FEWEST_SHUFFLES, le=9999)] = 999
    """How many random wirings to compare with. p is at least 1 / (`shuffles` + 1)."""
    max_synapses: Annotated[int, Field(ge=2, le=1_000_000)] = 100_000
    """About the most synapses to test. Axons with more synapses are taken first."""
    stalk_length: Annotated[float, Field(ge=0)] = 0
    """Shorter side branches, in nm, are stalks of terminal boutons, which could grow any way."""
