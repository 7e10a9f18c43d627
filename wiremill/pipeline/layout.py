"""Whether a run's layers are sharded. A folder keeps the layout with which it began."""

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import Settings
from wiremill.errors import WiremillError
from wiremill.pipeline.spec import Spec
from wiremill.volumes.box import flip
from wiremill.volumes.layer import SHARD

_BY_CHUNK_SIZE = ("segment", "synapses", "components")  # whose tasks it sizes, and no result


def with_layout(spec: Spec) -> Spec:
    """`spec` with its layout; and chunk sizes for that, if it has none."""
    folder, wanted = RunFolder.at(spec.output), spec.storage.sharded
    if record := folder.record():
        sharded = record["spec"].get("storage", {}).get("sharded", False)
    else:
        usual = not (folder.store.path or spec.export)
        sharded = usual if wanted is None else wanted
    if wanted not in (None, sharded):
        raise WiremillError(
            f"the layers of {folder.store} are {'' if sharded else 'not '}sharded, and stay so; "
            "remove storage.sharded, or choose another output"
        )
    stages = {key: getattr(spec, key) for key in _BY_CHUNK_SIZE if sharded and getattr(spec, key)}
    unsized = (key for key, own in stages.items() if not _has_chunk_size(own))
    sizes = {f"{key}.chunk_size": list(flip(SHARD)) for key in unsized}
    return spec.changed({"storage.sharded": sharded, **sizes})


def _has_chunk_size(settings: Settings) -> bool:
    return bool(settings.model_dump(exclude_unset=True).get("chunk_size"))
