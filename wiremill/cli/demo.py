"""`demo`."""

from pathlib import Path

from wiremill.cli.display import err, out
from wiremill.cli.runs import read_spec, run_spec
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store, to_url

SHAPE, SEED = (48, 256, 256), 1
_FIRST_LINE = "# Written by `wiremill demo`. Change it, and `wiremill run` it."
SPEC = f"""{_FIRST_LINE}
output: run
inputs:
  image: sample/image
  truth: sample/labels
  true_synapses: sample/synapses.csv
affinities:
  chunk_size: [256, 256, 24]
segment:
  chunk_size: [128, 128, 48]
synapses:
  chunk_size: [256, 256, 24]
meshes:
  chunk_size: [256, 256, 24]
skeletons:
  chunk_size: [256, 256, 24]
"""


def run_demo(folder: Path, local: bool) -> None:
    store, spec = Store(to_url(folder)), folder / "spec.yaml"
    if not (store.get("spec.yaml") or b"").startswith(_FIRST_LINE.encode()):
        if next(store.names(), None) or folder.is_file():
            raise WiremillError(f"{store} holds other files; give the demo a new folder")
        store.put("spec.yaml", SPEC.encode())
    if not store.exists("sample/synapses.csv"):
        from wiremill.simulation.sample import store_tissue
        from wiremill.simulation.tissue import simulate

        err.print("Simulating tissue ...")
        store.delete("sample")
        store_tissue(simulate(SHAPE, SEED), store / "sample")
    run_spec(read_spec(spec, []), local, None)
    out.print(
        f"The sample is simulated. The spec is {spec}; `wiremill up` shows the run in Airflow."
    )
