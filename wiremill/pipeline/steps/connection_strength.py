"""The key `connection_strength`: test strong connections against random wirings."""

from wiremill.analysis.strength.settings import StrengthSettings
from wiremill.analysis.strength.strength_stage import STRENGTH, ConnectionStrength
from wiremill.errors import WiremillError, blaming
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.shapes.skeletons_stage import Skeletons
from wiremill.synapses.table import SYNAPSES


@blaming(STRENGTH)
def plan(planner: Planner, settings: StrengthSettings) -> None:
    connectome, skeletons = planner.entry(SYNAPSES), planner.table(Skeletons.outputs[0])
    if not (connectome and skeletons and (synapses := planner.synapses())):
        raise WiremillError(f"it needs `{'skeletons' if connectome else 'synapses'}: {{}}`")
    if "semantic" not in planner.feeds:
        raise WiremillError(
            "it needs inputs.semantic or `semantic: {}`, to tell axons from dendrites; "
            "with `edit`, name the first run's layer as inputs.semantic"
        )
    planner.add(
        ConnectionStrength(
            output=planner.output,
            segmentation=planner.feed("segmentation"),
            semantic=planner.feed("semantic"),
            synapses=synapses,
            skeletons=skeletons,
            merge_distance=connectome["facts"]["merge_distance"],
            settings=settings,
        )
    )


CONNECTION_STRENGTH_STEP = Step(plan, (ConnectionStrength,), ignored=("chunk_size",))
