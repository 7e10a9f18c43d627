"""`evaluate` and `edit`."""

import json
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from wiremill.cli.display import libraries_aside, out, print_scores, tracker
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import validate
from wiremill.errors import WiremillError
from wiremill.review.evaluation.scoring import Listed, evaluate
from wiremill.review.overview import Overview
from wiremill.review.viewer.links import local_link
from wiremill.synapses.table import SYNAPSES
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

_SHOWN = 5
# The keys that an edited run takes from the earlier one.
_INHERITED = ("pyramids", "meshes", "skeletons", "cells", "embeddings")


def evaluate_layer(
    segmentation: str,
    truth: str | None,
    true_synapses: str | None,
    true_skeletons: str | None,
    synapses: str | None,
    complete: str | None,
    distance: float,
    as_json: bool,
) -> None:
    """Print the scores of `segmentation`, which is a layer or a run's folder."""
    if not (truth or true_synapses or true_skeletons):
        raise WiremillError("give --truth, --true-synapses or --true-skeletons")
    if complete and not true_synapses:
        raise WiremillError("--complete goes with --true-synapses")
    with libraries_aside():
        folder, found = RunFolder.at(to_url(segmentation)), synapses and to_url(synapses)
        within = None
        if folder.record():
            run = Overview(folder)
            layer, within = run.layers.get("segmentation"), run.box
            layer = layer or folder.feed("segmentation", "segment").layer
            found = found or (folder.result(SYNAPSES, "synapses").url if true_synapses else None)
        else:
            layer = Layer.open(folder.store.url)
        if bool(found) != bool(true_synapses):
            raise WiremillError("--true-synapses and --synapses go together, unless you name a run")
        true = Layer.open(to_url(truth), resolution=layer.resolution) if truth else None
        files = Listed.open(*(to_url(n) if n else None for n in (true_synapses, true_skeletons)))
        if complete:
            mask = Layer.open(to_url(complete), resolution=layer.resolution)
            files = replace(files, complete=mask)
        scores = evaluate(layer, true, files, found, distance, within, tracker("Scoring"))
        for error in (*scores.get("worst_merges", ()), *scores.get("worst_splits", ())):
            error["link"] = local_link(error)
    if as_json:
        print(json.dumps(scores, indent=2))
        return
    print_scores(scores)
    for kind in ("merges", "splits"):
        if errors := scores.get(f"worst_{kind}"):
            out.print(f"\nWorst {kind}, in bits; the links work in the browser of `wiremill view`:")
            for error in errors[:_SHOWN]:
                out.print(f"{error['voi']:.4f}  {error['link']}")


def edit_run(
    output: str,
    edits: str,
    dest: str,
    entries: int | None,
    local: bool,
    workers: int | None,
    redo: Sequence[str] = (),
) -> None:
    """Run a spec that applies `edits` to the run `output`, and makes again what that had made."""
    from wiremill.cli.runs import run_spec
    from wiremill.pipeline.spec import Spec
    from wiremill.proofreading.journal import is_journal, read_journal
    from wiremill.proofreading.origin import Origin

    folder = RunFolder.at(to_url(output))
    earlier = folder.spec()
    keys = {key: earlier[key] for key in _INHERITED if key in earlier}
    inputs = earlier["inputs"]
    if "truth" in inputs:
        kept = ("resolution", "fill_missing")
        keys["inputs"] = {k: v for k, v in inputs.items() if k.startswith("tru") or k in kept}
    keys |= {"output": dest, "edit": {"run": output, "file": edits}, "report": earlier["report"]}
    if not entries and is_journal(to_url(edits)):
        entries = len(read_journal(to_url(edits), Origin.of(folder).fingerprint))
    keys["edit"]["entries"] = entries or None
    if earlier.get("storage", {}).get("sharded") and not RunFolder.at(to_url(dest)).record():
        keys["storage"] = {"sharded": True}
    run_spec(validate(Spec, keys, Path.cwd()), local, workers, redo=redo)
