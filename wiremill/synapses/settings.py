"""The `synapses` key of a run spec."""

from wiremill.components.settings import Amount, Threshold
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.models import ModelName
from wiremill.nets.starters import STARTER


class SynapseSettings(InferenceSettings):
    """Cleft detection, partner assignment and the connectome. `model` is the cleft net."""

    retired = ("near_membranes",)

    threshold: Threshold = 0.5
    """Voxels with a higher probability are cleft. The default is the model's; without one, 0.5."""
    min_volume: Amount = 102_400
    """Smaller clefts are dropped, in nm³. The default is the model's; without one, 102,400."""
    partner_model: ModelName = STARTER
    """The partner net: `starter`, or the path or URL of a model file."""
    sign_model: ModelName | None = None
    """A net that tells inhibitory synapses from excitatory ones. There is no starter."""
    merge_distance: Amount = 700
    """Clefts this near, in nm, with the same partners are one synapse."""
    autapses: bool = False
    """Keep synapses of a segment onto itself. Most are a sign of a merge error."""
    orient: bool = False
    """Reverse a synapse where the semantic layer says that it runs towards the axon."""
    polyadic: bool = False
    """A cleft may have several postsynaptic partners, as in flies. Each is then one synapse."""
