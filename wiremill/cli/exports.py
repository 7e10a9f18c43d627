"""`export`, `query` and `transform`."""

import json
import re
from collections.abc import Sequence
from functools import partial

from wiremill.alignment.stored import MONTAGES
from wiremill.cli.display import libraries_aside, out, print_table
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.review.overview import Overview
from wiremill.synapses.cell_table import CELLS, NODES, SYNAPSE_NODES
from wiremill.synapses.query import Connection
from wiremill.synapses.table import SYNAPSES
from wiremill.volumes.authorship import replacing
from wiremill.volumes.box import Triple, flip, triple
from wiremill.volumes.csv_files import read_sheet
from wiremill.volumes.rows import concatenate
from wiremill.volumes.store import Store, to_url
from wiremill.volumes.tables import read_parts

_LARGEST = 10


def export_run(
    output: str,
    form: str,
    to: str | None,
    cells: str | None,
    table: str,
    chunk: str | None,
    local: bool,
    workers: int | None,
) -> None:
    folder = RunFolder.at(to_url(output))
    dest = Store(to_url(to)) if to else folder.store / "exports" / form
    sides = None if chunk is None else chunk_sides(chunk, "--chunk-size")
    if form in ("pychunkedgraph", "webknossos"):
        _as_run(folder, dest, form, sides, local, workers)
    elif form == "render":
        from wiremill.exports.render import write_render

        folder.result(MONTAGES, "stitch")
        parts = _numbered(dest, "tilespecs", "json") + _numbered(dest, "matches", "json")
        with replacing(dest, form, outdates=parts) as draft:
            write_render(folder, draft)
    elif form in ("swc", "obj", "ply"):
        _cells(folder, dest, form, cells)
    else:
        folder.result(SYNAPSES, "synapses")
        if form == "postgres":
            from wiremill.exports.postgres import load

            out.print(f"Loaded {load(folder.store, table):,} synapses into the table {table}.")
            return
        parts = _numbered(dest, SYNAPSES, "parquet") if form == "cave" else []
        with replacing(dest, form, outdates=parts) as draft:
            if form == "neuprint":
                _neuprint(folder, draft)
            else:
                _synapses(folder, draft, form)
            if form == "cave":
                _cave_csv(folder, draft, sides)
    out.print(f"Wrote {dest}.")


def _numbered(dest: Store, folder: str, suffix: str) -> list[str]:
    """The files in `folder` that a reader would take for parts of the export, whoever made them."""
    dest.check_writable()
    names = (dest / folder).names()
    return [f"{folder}/{name}" for name in names if re.fullmatch(rf"-?\d+\.{suffix}", name)]


def _synapses(folder: RunFolder, dest: Store, form: str) -> None:
    from wiremill.exports.synapses import write_cave, write_csv, write_matrix

    if form == "plots":
        from wiremill.review.report import charts

        run = Overview(folder)
        for name, picture in charts.connectome(run, charts.strength_counts(run)).items():
            dest.put(f"{name}.png", picture)
    else:
        {"cave": write_cave, "csv": write_csv, "matrix": write_matrix}[form](folder.store, dest)


def _neuprint(folder: RunFolder, dest: Store) -> None:
    from wiremill.exports.neuprint import write_neuprint

    cells = folder.store / CELLS if folder.has(CELLS) else None
    if not cells:
        out.print("Note: for sizes, somata and statuses, run the spec with `cells: {}`.")
    name, resolution = Store.holding(folder.store.url)[1], Overview(folder).main.resolution
    dataset = write_neuprint(folder.store / SYNAPSES, cells, name, resolution, dest)
    out.print(f"The data set is named {dataset}. No real neuPrint has loaded such an export yet.")


def _cells(folder: RunFolder, dest: Store, form: str, cells: str | None) -> None:
    """Add the cells' shapes to those that earlier exports wrote into `dest`."""
    from wiremill.exports.cells import write_cells
    from wiremill.exports.typed_skeletons import CONNECTORS, write_typed

    name, key = ("skeletons", "skeletons") if form == "swc" else ("mesh", "meshes")
    shapes = folder.result(f"segmentation/{name}", key)
    census = Overview(folder).census
    if cells is None and census:
        ids = census[0]["id"][:_LARGEST].tolist()
    else:
        ids = _whole_numbers(cells or "", "--cells")
    # The connectors of an earlier export may name other nodes.
    connectors = map(CONNECTORS.format, ids) if form == "swc" else ()
    with replacing(dest, form, outdates=connectors, adds=True) as draft:
        if form == "swc" and folder.has(NODES):
            synapses = folder.store / SYNAPSE_NODES if folder.has(SYNAPSE_NODES) else None
            write_typed(folder.store / NODES, synapses, ids, draft)
        else:
            write_cells(shapes, ids, form, draft)


def _as_run(
    folder: RunFolder,
    dest: Store,
    form: str,
    chunk: Triple | None,
    local: bool,
    workers: int | None,
) -> None:
    """Make an export that is large enough to be a run of its own, in the folder `dest`."""
    from wiremill.cli.runs import run_plan
    from wiremill.pipeline.planning import REDO, plan_from_keys
    from wiremill.pipeline.refusal import RefusedError

    export = {"run": folder.store.url, "format": form} | ({"chunk_size": chunk} if chunk else {})
    keys = {"output": dest.url, "export": export}
    try:
        plan = plan_from_keys(keys)
    except RefusedError as refusal:  # the command asks for this export, in place of an earlier one
        plan = plan_from_keys(keys | {REDO: refusal.redo})
    run_plan(plan, local, workers)
    for note in (*plan.notes, *(f"{note}." for note in plan.notes_on_results())):
        out.print(f"Note: {note}")


def _cave_csv(folder: RunFolder, dest: Store, chunk: Triple | None) -> None:
    """Write synapses with the ids of the run's export for PyChunkedGraph, made yet or not."""
    from wiremill.exports.chunked_graph import CHUNK, ingestible, pieces_at
    from wiremill.exports.synapses import CAVE_CSV, cave_csv
    from wiremill.proofreading.origin import Origin

    if not (origin := Origin.of(folder)).first.has("supervoxels"):
        out.print(f"Note: the run has no supervoxels, so there is no {CAVE_CSV} for a graph.")
        return
    graph = RunFolder(folder.store / "exports/pychunkedgraph")
    layer = origin.present_supervoxels.layer
    if not chunk and graph.fingerprint("edges"):
        chunk = flip(graph.facts("edges")["chunk"])
    sides = ingestible(flip(chunk or CHUNK), layer.bounds)
    rows = concatenate(read_parts(folder.store / SYNAPSES))
    dest.put(CAVE_CSV, cave_csv(rows, partial(pieces_at, layer, sides)))
    size = ",".join(map(str, flip(sides)))
    out.print(f"{CAVE_CSV} has the ids of the pychunkedgraph export with --chunk-size {size}.")


def chunk_sides(text: str, flag: str) -> Triple:
    """The three sizes that were typed for `flag`, in their order x, y, z."""
    if len(sides := _whole_numbers(text, flag)) != 3 or not all(0 < n < 1 << 31 for n in sides):
        raise WiremillError(f"{flag} must be three numbers above 0, X,Y,Z, not {text!r}")
    return triple(sides)


def _whole_numbers(text: str, flag: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(re.fullmatch(r"\d{1,20}", w) and int(w) < 1 << 64 for w in words):
        raise WiremillError(f"{flag} must be whole numbers with commas between, not {text!r}")
    return list(map(int, words))


def print_connections(connections: Sequence[Connection], as_json: bool) -> None:
    """Print a table, or JSON with ids as strings: most readers round numbers above 2**53."""
    if as_json:
        rows = [
            c._asdict() | {"pre_id": str(c.pre_id), "post_id": str(c.post_id)} for c in connections
        ]
        print(json.dumps(rows, indent=2))
    elif connections:
        header = ["From", "Onto", "Synapses", "Voxels"]
        print_table(header, ([str(value) for value in row] for row in connections), left=0)
    else:
        out.print("No connections.")


def print_paths(paths: Sequence[Sequence[int]], as_json: bool) -> None:
    chains = [list(map(str, path)) for path in paths]
    if as_json:
        print(json.dumps(chains, indent=2))
    else:
        out.print("\n".join(map(" -> ".join, chains)) or "No path.")


def print_points(output: str, points: str) -> None:
    from wiremill.alignment.points import transform_points

    with libraries_aside():
        rows = read_sheet(to_url(points), ("x", "y", "z"))
        moved = transform_points(RunFolder.at(to_url(output)), rows)
    print("x,y,z", *(f"{x:.3f},{y:.3f},{z:.0f}" for x, y, z in moved.tolist()), sep="\n")
