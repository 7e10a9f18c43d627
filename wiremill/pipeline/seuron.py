"""Turn the segmentation parameters of seuron into specs."""

from pathlib import Path
from typing import Any

from wiremill.engine.settings import override
from wiremill.errors import WiremillError
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

_KEYS = {
    "AFF_PATH": "inputs.affinities",
    "AFF_RESOLUTION": "inputs.resolution",
    "SEM_PATH": "inputs.semantic",
    "GT_PATH": "inputs.truth",
    "BBOX": "bbox",
    "CHUNK_SIZE": "segment.chunk_size",
    "WS_HIGH_THRESHOLD": "segment.high",
    "WS_LOW_THRESHOLD": "segment.low",
    "WS_SIZE_THRESHOLD": "segment.min_size",
    "WS_DUST_THRESHOLD": "segment.dust_size",
    "AGG_THRESHOLD": "segment.threshold",
}
_PLACES = {"SCRATCH": "output", "WS": "copies.supervoxels", "SEG": "copies.segmentation"}
_KNOWN = {*_KEYS, "NAME", "AFF_MIP", *(f"{p}_{end}" for p in _PLACES for end in ("PATH", "PREFIX"))}
_MOST_RUNS = 1000


def is_parameters(document: Any) -> bool:
    first = document[0] if isinstance(document, list) and document else document
    return isinstance(first, dict) and bool(_KNOWN & first.keys()) and "output" not in first


def translate(document: Any, path: Path) -> tuple[list[dict[str, Any]], list[str]]:
    """The keys of each run, and warnings. In a list, later entries inherit from the first."""
    entries = document if isinstance(document, list) else [document]
    if len(entries) > _MOST_RUNS or not all(isinstance(entry, dict) for entry in entries):
        raise WiremillError(f"a list must hold at most {_MOST_RUNS:,} sets of parameters")
    runs, warnings, taken = [], [], set[str]()
    if unknown := sorted({str(key) for entry in entries for key in entry} - _KNOWN):
        warnings.append(f"these keys have no meaning here, and are ignored: {', '.join(unknown)}")
    for number, entry in enumerate(entries):
        given = _inherited(entries[0], entry)
        name = str(given.get("NAME", path.stem)) + (
            "" if "NAME" in entry or not number else f"_{number}"
        )
        keys = {ours: given[theirs] for theirs, ours in _KEYS.items() if theirs in given}
        for place, key in _PLACES.items():
            prefix = given.get(f"{place}_PREFIX")
            usual = f"{name}_run" if place == "SCRATCH" else None
            if where := given.get(f"{place}_PATH") or (f"{prefix}{name}" if prefix else usual):
                if (where := str(where).rstrip("/")) in taken:
                    warnings.append(
                        f"{where} is taken, so entry {number + 1} uses {where}_{number}"
                    )
                    where += f"_{number}"
                taken.add(keys.setdefault(key, where))
        if "AFF_PATH" not in given:
            raise WiremillError("AFF_PATH is required; of seuron's files, only segmentation's run")
        if "AFF_MIP" in given and "AFF_RESOLUTION" not in given:
            keys["inputs.resolution"] = _scale(str(given["AFF_PATH"]), given["AFF_MIP"], path)
        if "WS_SIZE_THRESHOLD" in given:
            keys.setdefault("segment.dust_size", given["WS_SIZE_THRESHOLD"])
        runs.append(override({"segment": {}}, keys))
    return runs, warnings


def _inherited(first: dict[str, Any], entry: dict[str, Any]) -> dict[str, Any]:
    """The `first` entry's parameters under `entry`'s, whose prefix or mip beats a path or size."""
    rivals = [("AFF_MIP", "AFF_RESOLUTION"), *((f"{p}_PREFIX", f"{p}_PATH") for p in _PLACES)]
    replaced = {stronger for weaker, stronger in rivals if weaker in entry}
    return {key: value for key, value in first.items() if key not in replaced} | entry


def _scale(location: str, mip: Any, path: Path) -> list[float]:
    url = Layer.open(to_url(location, path.absolute().parent)).store.url
    scales = Store(url).get_json("info")["scales"]
    if str(mip) not in map(str, range(len(scales))):
        raise WiremillError(f"AFF_MIP is {mip!r:.20}, but {Store(url)} has 0 to {len(scales) - 1}")
    return list(scales[int(mip)]["resolution"])
