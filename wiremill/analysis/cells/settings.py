"""The `cells` key of a run spec."""

from wiremill.engine.settings import Length, Location, Settings, Size


class CellSettings(Settings):
    """A table of cells; and with `skeletons`, their nodes with compartments and synapses."""

    chunk_size: Size = (256, 256, 64)
    """The voxels of one task. It never changes the result."""
    min_compartment: Length = 2000
    """The nm of cable that must speak for each change of compartment along a skeleton."""
    max_spine: Length = 5000
    """The most nm of cable from a dendrite's axis to the tip of a spine."""
    layers: Location | None = None
    """The folder of `wiremill layers`. By default cortical layers are fitted, and used if clear."""
