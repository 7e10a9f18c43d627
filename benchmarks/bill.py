"""The planned requests for a cubic millimetre, sharded and not: `python -m benchmarks.bill`."""

from pathlib import Path
from tempfile import TemporaryDirectory

from wiremill.pipeline.bill import Requests, bill_for, requests_of
from wiremill.pipeline.planning import plan_from_keys
from wiremill.pipeline.storage import Prices
from wiremill.volumes.box import Box
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

VOLUME, VOXEL = Box.at((0, 0, 0), (33_333, 83_333, 83_333)), (30.0, 12.0, 12.0)
IMPORTED = (32, 1024, 1024)
STEPS = ("align", "affinities", "segment", "synapses", "pyramids", "meshes", "skeletons")


def dollars(writes: float, reads: float = 0) -> float:
    return bill_for(Requests(writes, reads), 0, 0, Prices()).requests


def show(folder: Path, sharded: bool) -> None:
    """Only the image's metadata exist, which is all that a plan reads."""
    store = Store(to_url(folder / "image"), sharded)
    image = Layer.new(store, Grid(VOLUME, IMPORTED), VOXEL, "uint8")
    image.create({})
    keys = {"output": to_url(folder / "run"), "inputs": {"image": store.url}}
    keys |= {"storage": {"sharded": sharded}} | {step: {} for step in STEPS}
    total = 0.0
    print(f"\nsharded: {sharded}; importing the image: ${dollars(len(image.files)):,.0f}")
    for stage in plan_from_keys(keys).stages:
        layers = {name: round(dollars(len(x.files))) for name, x in stage.own_layers().items()}
        total += (cost := dollars(*requests_of(stage)))
        memory = max(wave.memory for wave in stage.waves()) / 1e9
        print(f"{stage.name:16} ${cost:7,.0f}  {memory:6.1f} GB a task  writing layers: {layers}")
    print(f"all requests: ${total:,.0f}")


if __name__ == "__main__":
    for layout in (True, False):
        with TemporaryDirectory() as name:
            show(Path(name), layout)
