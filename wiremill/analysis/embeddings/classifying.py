"""Classify all cells of a run, a part of its table at a time."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from wiremill.analysis.embeddings.cell_map import draw_by_label, largest_cells
from wiremill.analysis.embeddings.classifier import Classifier
from wiremill.analysis.embeddings.table import CellEmbeddings
from wiremill.analysis.results import write_result
from wiremill.volumes.csv_files import as_text, to_csv
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.store import Store

CLASSIFY = "classify"
_COLUMNS = ("id", "label", "probability", "nodes", "given", "unfamiliar")


def classify_all(table: CellEmbeddings, given: Mapping[int, str], dest: Store) -> None:
    """Write a label for each cell, a summary and a map. Labels that are `given` by id stay."""
    ids = np.array(sorted(given), np.uint64)
    examples, labels = table.find(ids), np.array([given[cell] for cell in sorted(given)])
    classifier = Classifier(examples["embedding"], labels)

    def labelled(cells: Rows) -> Rows:
        found, is_given = classifier(cells["embedding"]), np.isin(cells["id"], ids)
        found["label"][is_given] = labels[np.searchsorted(ids, cells["id"][is_given])]
        found["probability"][is_given] = np.nan
        return cells | found | {"given": is_given}

    counts, unfamiliar = Counter[str](), Counter[str]()
    with dest.writing("cells.csv") as draft, draft.open("wb") as file:
        for number, cells in enumerate(map(labelled, table.parts())):
            lines = _to_csv(cells)
            file.write(lines.partition(b"\n")[2] if number else lines)
            counts.update(cells["label"].tolist())
            unfamiliar.update(cells["label"][cells["unfamiliar"]].tolist())
        summary = {
            name: {
                "cells": counts[name],
                "unfamiliar": unfamiliar[name],
                "given": int((labels == name).sum()),
                "right": int((classifier.held_out[labels == name] == name).sum()),
            }
            for name in np.unique(labels).tolist()
        }
        doubted = ids[classifier.held_out != labels].astype(str).tolist()  # readers round numbers
        result = {"labels": summary, "doubted": doubted, "warnings": classifier.warnings()}
        write_result(dest, CLASSIFY, result | {"embeddings": table.table.fingerprint})
    shown = largest_cells(table) or examples
    shown = concatenate([take(shown, ~np.isin(shown["id"], ids)), examples])
    dest.put("map.png", draw_by_label(labelled(shown)))


def _to_csv(cells: Rows) -> bytes:
    columns = {name: cells[name].tolist() for name in _COLUMNS}
    columns["label"] = map(as_text, columns["label"])
    columns["probability"] = ["" if np.isnan(p) else f"{p:.3f}" for p in columns["probability"]]
    return to_csv(_COLUMNS, zip(*columns.values(), strict=True))
