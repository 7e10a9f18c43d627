"""`classify` and `similar`."""

import json

from wiremill.analysis.embeddings.classifying import CLASSIFY, classify_all
from wiremill.analysis.embeddings.examples import read_examples
from wiremill.analysis.embeddings.table import CellEmbeddings
from wiremill.analysis.results import read_result
from wiremill.cli.analysis import destination
from wiremill.cli.display import err, libraries_aside, out, print_table
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.review.overview import Overview
from wiremill.volumes.authorship import replacing
from wiremill.volumes.store import to_url


def classify_cells(output: str, labels: str, to: str | None, as_json: bool) -> None:
    with libraries_aside():
        table = CellEmbeddings.of(folder := RunFolder.at(to_url(output)))
        dest = destination(output, to, CLASSIFY)
        given = read_examples(to_url(labels), folder, Overview(folder).layers.get("segmentation"))
        with replacing(dest, CLASSIFY) as draft:
            classify_all(table, given, draft)
        result = read_result(dest, CLASSIFY)
    if as_json:
        print(json.dumps(result, indent=2))
    else:
        keys = "cells", "unfamiliar", "given", "right"
        rows = (
            [name, *(f"{counts[key]:,}" for key in keys)]
            for name, counts in result["labels"].items()
        )
        print_table(["Label", "Cells", "Unfamiliar", "Yours", "Right when left out"], rows)
        out.print(
            "\nEvery cell gets one of your labels. An unfamiliar one is like none of your cells."
        )
    for warning in result["warnings"]:
        err.print(f"Warning: {warning}.")
    (err if as_json else out).print(f"Wrote cells.csv, map.png and {CLASSIFY}.json in {dest}.")


def print_similar(output: str, cell: int, count: int, min_nodes: int, as_json: bool) -> None:
    """Print the cells most like `cell`. In JSON, ids are strings, as those of `query` are."""
    with libraries_aside():
        rows = CellEmbeddings.of(RunFolder.at(to_url(output))).similar(cell, count, min_nodes)
    keys = "id", "similarity", "nodes", "radius_nm"
    found = list(zip(*(rows[key].tolist() for key in keys), strict=True))
    if as_json:
        listed = [dict(zip(keys, (str(n), *rest), strict=True)) for n, *rest in found]
        print(json.dumps(listed, indent=2))
    else:
        lines = (
            [str(n), f"{alike:.3f}", f"{nodes:,}", f"{nm:,.0f}"] for n, alike, nodes, nm in found
        )
        print_table(["Cell", "Similarity", "Nodes", "Radius (nm)"], lines)
