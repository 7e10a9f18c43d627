"""Questions about the runs in an archive, and the script that records a release's answers.

    PYTHONPATH=RELEASE python answers.py VERSION

RELEASE is a checkout of the release that made `projects_VERSION.tar.xz`, and the answers go to
`answers_VERSION.json`. No later code may write that file. Meanwhile the archive lies in
/srv/projects, which must not exist before.

So that every release can be asked, the questions use only the command line, the public API, other
people's readers, and the proofreading page's calls. No answer holds a path or a time.
"""

import csv
import hashlib
import io
import json
import re
import shutil
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pyarrow.parquet
import scipy.sparse
import tensorstore

import wiremill
from tests.helpers import invoke

HOME = Path("/srv/projects")
JOURNAL = "proofreading/journal.jsonl"
WRITTEN_OUT = 120  # characters; a longer column is recorded as its digest


def digest(data):
    return hashlib.sha256(data).hexdigest()[:16]


def brief(values):
    text = json.dumps(values, sort_keys=True)
    return text if len(text) <= WRITTEN_OUT else digest(text.encode())


def of_array(array):
    return f"{array.dtype} {array.shape} {digest(array.tobytes())}"


def of_rows(rows):
    """Column by column, so that a later release may add one. The rows' order does not count."""
    rows = sorted(rows, key=lambda row: json.dumps(list(row.values())))
    names = rows[0] if rows else ()
    return {"rows": len(rows)} | {name: brief([row[name] for row in rows]) for name in names}


def of_parquet(path):
    return of_rows(pyarrow.parquet.read_table(path).to_pylist())


def of_csv(path):
    return of_rows(csv.DictReader(io.StringIO(path.read_text())))


def of_matrix(path):
    return {
        "ids": brief(np.load(path)["ids"].tolist()),
        "counts": brief(scipy.sparse.load_npz(path).toarray().tolist()),
    }


def of_swc(path):
    nodes = np.loadtxt(path, ndmin=2).T.tolist()
    names = ("node", "type", "x", "y", "z", "radius", "parent")
    return dict(zip(names, map(brief, nodes), strict=True))


def of_mesh(vertices, faces):
    """In tenths of a nanometre."""
    vertices = np.rint(np.array(vertices, float) * 10).astype(np.int64)
    return {"vertices": of_array(vertices), "faces": of_array(np.array(faces, np.int64))}


def of_obj(path):
    lines = [line.split() for line in path.read_text().splitlines()]
    return of_mesh(*([own[1:] for own in lines if own[:1] == [kind]] for kind in "vf"))


def of_ply(path):
    header, _, body = path.read_bytes().partition(b"end_header\n")
    count = int(re.search(rb"element vertex (\d+)", header)[1])
    vertices = np.frombuffer(body, "<f4", 3 * count).reshape(-1, 3)
    return of_mesh(vertices, np.frombuffer(body, "<i4", offset=12 * count).reshape(-1, 4)[:, 1:])


def of_render(path):
    """With the tiles' names for their URLs, and without digits that a processor may change."""
    text = re.sub(r'"file://[^"]*/', '"', path.read_text())
    text = re.sub(r"-?\d+\.\d{7,}(e-\d+)?", lambda own: str(round(float(own[0]), 6) + 0), text)
    items = json.loads(text)
    keys = items[0] if items else ()
    return {"items": len(items)} | {key: brief([own[key] for own in items]) for key in keys}


READERS = {".parquet": of_parquet, ".csv": of_csv, ".npz": of_matrix, ".json": of_render}
READERS |= {".swc": of_swc, ".obj": of_obj, ".ply": of_ply, ".txt": lambda own: own.read_text()}


def opened(layer, scale=0):
    """Its axes are x, y, z and the channel."""
    store = {"driver": "file", "path": str(layer)}
    spec = {"driver": "neuroglancer_precomputed", "kvstore": store, "scale_index": scale}
    return tensorstore.open(spec, read=True).result()


def of_layer(layer):
    scales = json.loads((layer / "info").read_text())["scales"]
    volumes = {own["key"]: opened(layer, n) for n, own in enumerate(scales)}
    return {
        key: f"{of_array(own[...].read().result())} at {own.origin[:3]}"
        for key, own in volumes.items()
    }


def largest(labels):
    ids, sizes = np.unique(labels[labels > 0], return_counts=True)
    return ids[np.argsort(-sizes, kind="stable")].tolist()


def ask_json(*arguments):
    return json.loads(invoke(*arguments, "--json"))


def status(run, scratch):
    found = ask_json("status", run)
    undone = [stage["name"] for stage in found["stages"] if stage["done"] < stage["tasks"]]
    return {"state": found["state"], "undone": undone}


def layers(run, scratch):
    infos = sorted([*run.glob("*/info"), *run.glob("sweep/*/info")])
    found = [info.parent for info in infos if "scales" in json.loads(info.read_text())]
    return {layer.relative_to(run).as_posix(): of_layer(layer) for layer in found}


def tables(run, scratch):
    files = sorted([*run.glob("*.parquet"), *run.glob("*.csv")])
    return {file.name: READERS[file.suffix](file) for file in files}


def query(run, scratch):
    strongest = ask_json("query", run)
    found = {"strongest": strongest}
    for pre, post in [(own["pre_id"], own["post_id"]) for own in strongest[:1]]:
        found["partners"] = ask_json("query", run, "--cell", post)
        found["paths"] = ask_json("query", run, "--cell", pre, "--to", post)
    return found


def python_api(run, scratch):
    connectome = wiremill.Connectome(run)
    found = {"strongest": brief(connectome.strongest())}
    for name in ("synapses", "connections", *["cells"] * (run / "cells.parquet").exists()):
        if hasattr(connectome, name):  # e7e4dd2 has none of them
            found[name] = of_rows(getattr(connectome, name)().to_pylist())
    return found


def similar(run, scratch):
    cell = largest(opened(run / "segmentation").read().result())[0]
    return [own["id"] for own in ask_json("similar", run, cell, "--count=5")]


def export(form):
    def ask(run, scratch):
        cells = []
        if form in ("swc", "obj", "ply"):
            ids = largest(opened(run / "segmentation").read().result())[:3]
            cells = ["--cells", ",".join(map(str, ids))]
        invoke("export", run, "--format", form, "--to", scratch / form, *cells)
        files = sorted(own for own in (scratch / form).rglob("[!.]*") if own.is_file())
        return {own.relative_to(scratch).as_posix(): READERS[own.suffix](own) for own in files}

    return ask


def transform(run, scratch):
    """Points of the first and the last section; and where there are tiles, of a tile in each."""
    rows = ["x,y,z,tile"]
    montages = sorted(run.glob("montages/*.tiles.json"))
    for z in (0, len(montages) - 1 if montages else 2):
        rows += [f"20,30,{z},", f"41.5,52.25,{z},"]
        if montages:
            tile = json.loads(montages[z].read_text())["tileSpecs"][-1]
            rows.append(f"20,30,{z},{Path(tile['mipmapLevels']['0']['imageUrl']).name}")
    (scratch / "points.csv").write_text("\n".join(rows))
    return dict(zip(rows, invoke("transform", run, scratch / "points.csv").split(), strict=True))


def proofreading(run, scratch):
    """The journal, and what the page shows once the server has replayed it."""
    from tests.proofreading.desk import Desk  # e7e4dd2 has none

    desk = Desk(run)
    state, cells = desk("state"), desk("cells")["cells"]
    entries = [json.loads(line) for line in (run / JOURNAL).read_text().splitlines()[1:]]
    return {
        "entries": [{k: brief(v) for k, v in own.items() if k != "time"} for own in entries],
        "recent": [
            f"{own['author']}: {own['what']}, undone: {own['undone']}" for own in state["recent"]
        ],
        "undo": state["undo"],
        "voxels": of_array(desk.shown()),
        "cells": of_rows(cells),
        "each cell": of_rows([desk("cell", cells=[own["id"]]) for own in cells]),
        "questions left": desk("question")["left"],
    }


def after_edits(run, edits, dest):
    invoke("edit", run, edits, dest, "--engine=local", "--workers=1")
    names = ("segments.parquet", "synapses.parquet", "connections.parquet", "cells.parquet")
    found = {name: of_parquet(dest / name) for name in names if (dest / name).exists()}
    return found | {"segmentation": of_layer(dest / "segmentation")}


def edit_by_journal(run, scratch):
    return after_edits(run, run / JOURNAL, scratch / "by journal")


def edit_by_csv(run, scratch):
    """Cut the largest cell between its two largest supervoxels, and merge the next two cells."""
    layer = opened(run / "segmentation")
    cells = layer.read().result()
    first, second, third = largest(cells)[:3]
    edits = [("merge", cells == second, cells == third)]
    if (run / "supervoxels").exists():
        pieces = opened(run / "supervoxels").read().result()
        if len(own := largest(pieces[cells == first])) > 1:
            edits.append(("cut", pieces == own[0], pieces == own[1]))
    rows = ["action,x1,y1,z1,x2,y2,z2"]
    for action, *sides in edits:
        points = [(np.argwhere(side)[0] + layer.origin)[:3] for side in sides]
        rows.append(",".join([action, *map(str, np.concatenate(points))]))
    (scratch / "edits.csv").write_text("\n".join(rows))
    return {"edits": rows[1:]} | after_edits(run, scratch / "edits.csv", scratch / "by csv")


# Each with the files of which a run must have one. What is stored comes last, so that it shows
# whether the other questions have left it alone.
QUESTIONS = {
    "status": (status, "run.json"),
    "query": (query, "connections.parquet"),
    "python": (python_api, "connections.parquet"),
    "similar": (similar, "embeddings.parquet"),
    "export csv": (export("csv"), "synapses.parquet"),
    "export matrix": (export("matrix"), "synapses.parquet"),
    "export cave": (export("cave"), "synapses.parquet"),
    "export neuprint": (export("neuprint"), "synapses.parquet"),
    "export swc": (export("swc"), "segmentation/skeletons"),
    "export obj": (export("obj"), "segmentation/mesh"),
    "export ply": (export("ply"), "segmentation/mesh"),
    "export render": (export("render"), "montages"),
    "transform": (transform, "montages", "alignment.json"),
    "proofreading": (proofreading, JOURNAL),
    "edit by journal": (edit_by_journal, JOURNAL),
    "edit by csv": (edit_by_csv, "supervoxels", "edits.csv"),
    "layers": (layers, "run.json"),
    "tables": (tables, "run.json"),
}


def ask(question, run, scratch):
    return QUESTIONS[question][0](run, scratch)


def questions_for(run, version):
    fitting = [
        key for key, (_, *needs) in QUESTIONS.items() if any((run / n).exists() for n in needs)
    ]
    unasked = ["export neuprint"] if version == 1 else []  # e7e4dd2 has no such export
    if run.name in ("plain", "own_model", "tissue", "proofread"):
        unasked.append("edit by csv")  # it takes seconds, and other runs show the same
    return [question for question in fitting if question not in unasked]


def record(version):
    """The projects are put where they were made, as e7e4dd2 finds a run's inputs nowhere else."""
    answers = {}
    HOME.mkdir()
    try:
        with tarfile.open(Path(__file__).with_name(f"projects_{version}.tar.xz")) as archive:
            archive.extractall(HOME.parent, filter="data")
        runs = sorted(own.parent for own in HOME.glob("*/*/run.json"))
        for run in (run for run in runs if ask_json("status", run)["state"] == "done"):
            with tempfile.TemporaryDirectory() as scratch:
                found = {own: ask(own, run, Path(scratch)) for own in questions_for(run, version)}
            answers[run.relative_to(HOME).as_posix()] = found
    finally:
        shutil.rmtree(HOME)
    text = json.dumps(answers, indent=1)
    Path(__file__).with_name(f"answers_{version}.json").write_text(text + "\n")


if __name__ == "__main__":
    record(int(sys.argv[1]))
