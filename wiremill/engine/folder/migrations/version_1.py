"""Read the `run.json` of format version 1 as one of version 2.

It lacks the inputs' first places, and what each stage reads, makes and serves. All of these follow
from what it has. The tables describe that release, and never change.
"""

from collections.abc import Iterator, Mapping
from typing import Any

_SERVES = {
    **dict.fromkeys(("rough_alignment", "rough", "defects", "given_defects"), "aligned"),
    "fine_alignment": "aligned",
    **dict.fromkeys(("draft", "resegmentation"), "agglomeration"),
}
_NO_LAYERS = ("montages", "sweep", "synapse_annotations")
# The role of a given layer: by its key in the facts, and for some stages by their own rule.
_ROLES = {key: key for key in ("affinities", "segmentation", "semantic", "truth")}
_ROLES |= {"image": "image", "input_mask": "input_mask", "output_mask": "output_mask"}
_ROLES |= {"mask": "output_mask", "segmentations": "segmentation"}
_OWN_ROLES = {
    **{name: {"image": "unaligned"} for name in ("rough_alignment", "rough", "aligned")},
    "defects": {"image": "rough"},
    "given_defects": {"image": "given defects"},
    "masks": {"given": ""},
    "clefts": {"source": "given clefts"},
    "components": {"source": "probability"},
    "census": {"source": "given segmentation"},
    "pyramids": {"image": "given image"},
}


def migrate(record: Mapping[str, Any]) -> dict[str, Any]:
    spec, entries = record["spec"], {name: dict(entry) for name, entry in record["stages"].items()}
    for name, entry in entries.items():
        entry |= {"makes": _makes(name, entry), "serves": _SERVES.get(name, "")}
    for name, entry in entries.items():
        entry["reads"] = dict(_reads(name, entry, entries))
    given = (*spec.get("inputs", {}).values(), *spec.get("copies", {}).values())
    return dict(record) | {
        "format_version": 2,
        "first_places": {url: url for url in given if isinstance(url, str)},
        "stages": entries,
    }


def _makes(name: str, entry: Mapping[str, Any]) -> dict[str, str]:
    layers = [out for out in entry["outputs"] if not ({".", "/"} & set(out) or out in _NO_LAYERS)]
    if name == "sweep":
        layers = [f"sweep/{threshold}" for threshold in entry["facts"]["thresholds"]]
    if name == "pychunkedgraph":
        layers = ["supervoxels"]
    copied = entry["facts"].get({"census": "source", "pyramids": "image"}.get(name))
    content = (copied or entry)["fingerprint"]
    return dict.fromkeys([*layers, "image"] if name == "aligned" else layers, content)


def _reads(
    name: str, entry: Mapping[str, Any], entries: Mapping[str, Any]
) -> Iterator[tuple[str, str]]:
    """The role and the content of the run's image and of each given layer that a stage reads."""
    roles = _ROLES | _OWN_ROLES.get(name, {})
    makers = [entries[maker] for maker in entry["after"] if maker in entries]
    made = {role: content for maker in makers for role, content in maker["makes"].items()}
    for key, content in _feeds("", entry["facts"]):
        if (role := roles.get(key)) == "image":
            yield role, made.get("image") or made.get("stitched") or content
        elif role and role not in made and content not in (each["fingerprint"] for each in makers):
            yield role, content


def _feeds(key: str, facts: Any) -> Iterator[tuple[str, str]]:
    """The key and the fingerprint of each layer among a stage's facts."""
    if isinstance(facts, list):
        for item in facts:
            yield from _feeds(key, item)
    elif isinstance(facts, dict) and "fingerprint" in facts:
        yield key, facts["fingerprint"]
    elif isinstance(facts, dict):
        for field, value in facts.items():
            yield from _feeds(field, value)
