"""Read the `run.json` of format versions 2 and 3 as one of version 4.

They have stages, but no steps. What a step was made with follows from the last spec and from its
stages' facts. The tables here describe those releases, and never change.
"""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, takewhile
from typing import Any

from wiremill.engine.fingerprints import digest_of
from wiremill.engine.folder.entries import facts_named, model_digests, offered_as
from wiremill.engine.folder.moves import Move, exists
from wiremill.engine.folder.record import Entries, Record, StageEntry
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store

# Each step's stages, after the one without which it is not whole.
_STEPS = {
    "stitch": "montage lens montage_inspection stitched",
    "align": "aligned rough_alignment alignment_inspection rough given_defects defects "
    "fine_alignment",
    "tissue": "tissue nuclei",
    "affinities": "affinities model_check",
    "segment": "agglomeration watershed flood_filling draft resegmentation joining sweep",
    "synapses": "connectome cleft_detection clefts partners",
}
_STEPS_OF_EDITS = {"edit": "edit connectome", "synapses": ""}
_STEPS_OF_EXPORTS = {"export": "webknossos pychunkedgraph ingest pyramids"}
_WITH_NETS = ("align", "tissue", "affinities", "semantic", "segment", "synapses", "embeddings")
# A step's inputs other than layers: the stage and the fact that has the digest of each.
_SOURCES = {
    "stitch": {
        "inputs.tiles": "montage tiles",
        "stitch.lens": "lens calibration",
        "stitch.matches": "montage given",
    },
    "align": {
        "inputs.crack_points": "rough_alignment cracks",
        "align.earlier": "rough_alignment earlier",
    },
    "segment": {"somata": "agglomeration somata"},
    "edit": {"edit.run": "edit contacts", "synapses": "connectome assignments"},
    "export": {"synapses": "ingest synapses"},
    "cells": {
        "somata": "cells somata",
        "cells.layers": "cells layers",
        "synapses": "cells synapses",
        "skeletons": "cells skeletons",
        "marks": "cells marks",
    },
}
# What the first release did, which had no key for it.
_UNSAID: dict[str, dict[str, Any]] = {
    "segment": {"agglomeration": "mean"},
    "synapses": {"polyadic": False},
}
_SWITCHES = ("apart", "by_images", "deep", "hides_margin", "lineage", "typed_as_labels")


def migrate(
    record: Mapping[str, Any], release: str, is_sealed: Callable[[str, StageEntry], bool]
) -> dict[str, Any]:
    spec = _without_editions(record["spec"])
    entries: dict[str, Any] = {
        name: {**entry, "facts": _without_switches(entry["facts"]), "release": release}
        for name, entry in record["stages"].items()
    }
    whole = {
        name
        for name, entry in entries.items()
        if entry["fingerprint"]
        and (all(w.get("seconds") is not None for w in entry["waves"]) or is_sealed(name, entry))
    }
    steps = {}
    for key, names in _steps(entries).items():
        last = [name for name in record["plan"] if name in names]
        stages = last or [name for name in entries if name in names]
        step = _step(key, stages, entries, spec if last else None)
        is_complete = bool(last) or key in ("tissue", "export") or names[0] in stages
        step["finished"] = is_complete and whole.issuperset(stages)
        steps[key] = step | {"release": release}
        for name in whole.intersection(names) if step["finished"] or not last else ():
            entries[name]["finished"] = True
    changed = {"format_version": 4, "spec": spec, "inputs": [], "kept": []}
    return {**record, **changed, "steps": steps, "stages": entries}


def unsurveyed_name(record: Record | None, move: Move, layer: Layer) -> str | None:
    """The name that those releases gave a layer, unless the folder has since seen its voxels.

    It is a digest of the metadata and of three chunks; for another tool's layer, of its URL too.
    """
    if not (record and record.get("first_places")):
        return None
    read = {name for entry in record["stages"].values() for name in entry["reads"].values()}
    place = _first_place(record["first_places"], move, layer.store.url)
    names = {_identity(replace(layer, fill_missing=fill), place) for fill in (False, True)}
    return next(iter(names & read - {row["name"] for row in record["inputs"]}), None)


def _steps(entries: Entries) -> dict[str, list[str]]:
    """The stages that each step of the folder may have. Any other stage is a step of its own."""
    listed = _STEPS | (_STEPS_OF_EDITS if "edit" in entries else {})
    listed |= _STEPS_OF_EXPORTS if entries.keys() & {"webknossos", "pychunkedgraph"} else {}
    steps = {key: names.split() for key, names in listed.items()}
    others = [name for name in entries if not any(name in names for names in steps.values())]
    steps |= {name: [name] for name in others}
    return {key: names for key, names in steps.items() if entries.keys() & set(names)}


def _step(
    key: str, stages: list[str], entries: Entries, spec: Mapping[str, Any] | None
) -> dict[str, Any]:
    """A step's record. `spec` is None if an earlier one made it, whose settings are then lost."""
    facts = {name: entries[name]["facts"] for name in stages}
    made = {content for name in stages for content in entries[name]["makes"].values()}
    inputs: dict[str, Any] = {
        offered_as(role): content
        for name in stages
        for role, content in entries[name]["reads"].items()
        if content not in made or role.startswith("given ") or key == "pyramids"
    }
    layers = {role: content for role, content in inputs.items() if role != "tissue"}
    boxes = {feed["fingerprint"]: feed["bbox"] for feed in _feeds(facts)}
    for source, place in _SOURCES.get(key, {}).items():
        stage, fact = place.split()
        inputs[source] = facts.get(stage, {}).get(fact)
    inputs |= _particular_inputs(key, facts, entries, spec)
    given = {*(spec or {}).get("inputs", ())}
    earlier = takewhile(lambda name: name not in stages, entries)
    offered = given.union(*(entries[name]["makes"] for name in earlier))
    settings = (spec or {}).get(key)
    return {
        "settings": _UNSAID.get(key, {}) | settings if isinstance(settings, dict) else {},
        "inputs": {name: value for name, value in inputs.items() if value},
        "boxes": {role: boxes[layers[role]] for role in layers if layers[role] in boxes},
        "offered": sorted(offered),
        "models": sorted(model_digests(facts)),
        "stages": stages,
    }


def _particular_inputs(
    key: str, facts: Mapping[str, Any], entries: Entries, spec: Mapping[str, Any] | None
) -> dict[str, Any]:
    inputs: dict[str, Any] = {}
    if key in ("stitch", "align"):
        sources = (source for source in facts_named("source", facts) if "whole" in source)
        tiles: Mapping[str, Any] = next(sources, {"whole": True})
        corners = [] if tiles["whole"] else [tiles["box"][end][::-1] for end in ("start", "stop")]
        has_tiles = spec and "tiles" in spec["inputs"]
        inputs["bbox"] = spec.get("bbox") if spec and has_tiles else [*chain(*corners)]
    if key in _WITH_NETS:
        inverted = spec["inputs"].get("invert") if spec else any(facts_named("inverted", facts))
        inputs["inputs.invert"] = inverted
    if key == "stitch":
        voxel = entries["stitched"]["facts"]["resolution"][::-1] if "stitched" in entries else []
        inputs["inputs.resolution"] = spec["inputs"]["resolution"] if spec else voxel
    if key == "edit":
        edits = facts["edit"]["edits"]
        inputs["edit.file"] = [len(edits), digest_of(edits)]
    if key == "cells" and facts["cells"].get("skeletons"):  # an edited run has recorded another
        inputs["skeletons"] = entries["skeletons"]["fingerprint"]
    if key == "export":
        stage = facts.get("webknossos") or facts["pychunkedgraph"]
        inputs["exported image"] = bool(stage.get("image"))
        inputs["export.run"] = stage["segmentation"]["fingerprint"]
    if key == "pyramids":
        contents = {e["fingerprint"]: e["makes"] for e in entries.values()}
        for feed in facts["pyramids"]["sources"]:
            inputs |= contents.get(feed["fingerprint"], {})
    inputs["tissue.mask"] = next(facts_named("classes", facts), None)
    return inputs


def _feeds(facts: Any) -> Iterator[Mapping[str, Any]]:
    if isinstance(facts, Mapping) and "bbox" in facts:
        yield facts
    elif isinstance(facts, Mapping | list):
        for inner in facts.values() if isinstance(facts, Mapping) else facts:
            yield from _feeds(inner)


def _without_switches(facts: Any) -> Any:
    if not isinstance(facts, Mapping):
        return facts
    return {key: _without_switches(value) for key, value in facts.items() if key not in _SWITCHES}


def _without_editions(keys: Any) -> Any:
    if isinstance(keys, Mapping):
        gone = "defaults", "apart"  # keys that would be noted as ignored at every run
        return {key: _without_editions(value) for key, value in keys.items() if key not in gone}
    return re.sub(r"^starter@\d+$", "starter", keys) if isinstance(keys, str) else keys


def _first_place(first_places: Mapping[str, str], move: Move, url: str) -> str:
    """The URL that a layer had when the folder first used it.

    It has stayed, or moved along with the folder, or kept its name and left its old place.
    """
    for last, first in first_places.items():
        if url in (last, move.follow(last)):
            return first
    for last, first in first_places.items():
        has_left = Store(last).path is not None and not exists(last)
        if has_left and Store.holding(last)[1] == Store.holding(url)[1]:
            return first
    return url


def _identity(layer: Layer, first_place: str) -> str:
    provenance = layer.store.get("provenance") or b""
    where = "" if b'"by": "wiremill"' in provenance else first_place
    facts = [where, layer.bounds.xyz, layer.key, layer.dtype, layer.channels, layer.fill_missing]
    digest = hashlib.sha256(json.dumps(facts).encode() + provenance)
    for index in {0, len(layer.grid) // 2, len(layer.grid) - 1}:
        box = layer.grid.box(index)
        store, name = Store.holding(layer.chunk_url(box))
        if layer.sharding and not where:
            packed = layer.sharding.fetch(store, [index]).get(index)
            digest.update(layer.sharding.unpack(packed) if packed else b"")
        else:
            digest.update(store.get(name) or store.get(f"{name}.gz") or b"")
    return digest.hexdigest()[:16]
