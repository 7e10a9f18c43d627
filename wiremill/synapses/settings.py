"""The `synapses` key of a run spec."""

from typing import Annotated

from pydantic import Field

from wiremill.nets.inference import InferenceSettings
from wiremill.nets.models import STARTER, ModelName


class SynapseSettings(InferenceSettings):
    """Cleft detection and partner assignment. `model` is the cleft net."""

    partner_model: ModelName = STARTER
    """The partner net: `starter`, or the path or URL of a model file."""
    threshold: Annotated[float, Field(ge=0, lt=1)] = 0.5
    """Voxels with a higher probability are cleft."""
    min_volume: Annotated[float, Field(ge=0)] = 102_400
    """Smaller clefts are dropped, in cubic nanometres. The default is 40 voxels of 8 x 8 x 40."""
