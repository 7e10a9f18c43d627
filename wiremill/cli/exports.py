"""`export`, `query` and `transform`."""

import json
import re
from collections.abc import Sequence

from wiremill.alignment.stored import MONTAGES
from wiremill.cli.display import out, print_table
from wiremill.engine.folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.review.overview import Overview
from wiremill.synapses.query import Connection
from wiremill.synapses.table import SYNAPSES
from wiremill.volumes.box import flip, triple
from wiremill.volumes.csv_files import read_sheet
from wiremill.volumes.store import Store, to_url

_LARGEST = 10


def export_run(
    output: str, form: str, to: str | None, cells: str | None, table: str, chunk: str
) -> None:
    folder = RunFolder.at(to_url(output))
    dest = Store(to_url(to)) if to else folder.store / "exports" / form
    if form == "pychunkedgraph":
        _chunked_graph(folder, dest, chunk)
    elif form == "render":
        from wiremill.exports.render import write_render

        folder.result(MONTAGES, "stitch")
        _clear(dest, replace=not to)
        write_render(folder, dest)
    elif form in ("swc", "obj", "ply"):
        _cells(folder, dest, form, cells)
    else:
        folder.result(SYNAPSES, "synapses")
        if form == "postgres":
            from wiremill.exports.postgres import load

            out.print(f"Loaded {load(folder.store, table):,} synapses into the table {table}.")
            return
        _clear(dest, replace=not to)
        _synapses(folder, dest, form)
    out.print(f"Wrote {dest}.")


def _clear(dest: Store, replace: bool) -> None:
    """An export replaces its own last one in the run's folder, and nothing else."""
    dest.check_writable()
    if replace:
        Store.delete(*Store.holding(dest.url))
    elif next(dest.names(), None):
        raise WiremillError(f"{dest} is not empty; export into a new folder")


def _synapses(folder: RunFolder, dest: Store, form: str) -> None:
    from wiremill.exports.synapses import write_cave, write_csv, write_matrix

    if form == "plots":
        from wiremill.review.report.report import connectome_charts

        for name, picture in connectome_charts(Overview(folder)).items():
            dest.put(f"{name}.png", picture)
    else:
        {"cave": write_cave, "csv": write_csv, "matrix": write_matrix}[form](folder.store, dest)


def _cells(folder: RunFolder, dest: Store, form: str, cells: str | None) -> None:
    from wiremill.exports.cells import write_cells

    name, key = ("skeletons", "skeletons") if form == "swc" else ("mesh", "meshes")
    folder.result(f"segmentation/{name}", key)
    census = Overview(folder).census
    if cells is None and census:
        ids = census[0]["id"][:_LARGEST].tolist()
    else:
        ids = _whole_numbers(cells or "", "--cells")
    write_cells(folder.store / "segmentation", ids, form, dest)


def _chunked_graph(folder: RunFolder, dest: Store, chunk: str) -> None:
    from wiremill.cli.monitor import Monitor
    from wiremill.engine.local import run_locally
    from wiremill.engine.plan import Plan
    from wiremill.engine.stage import Feed
    from wiremill.exports.chunked_graph import ChunkedGraph
    from wiremill.segmentation.edges import Edges
    from wiremill.segmentation.learned.votes import JOINS, Votes

    if len(sides := _whole_numbers(chunk, "--chunk-size")) != 3 or not all(sides):
        raise WiremillError(f"--chunk-size must be three numbers above 0, X,Y,Z, not {chunk!r}")
    if origin := folder.spec().get("edit", {}).get("run"):
        raise WiremillError(f"an edited run has no supervoxels; export {Store(origin)} instead")
    feeds = [folder.feed(name, "segment") for name in ("supervoxels", "segmentation")]
    used, layers = folder.facts("segmentation")["edges"], Overview(folder).layers

    def feed(name: str) -> Feed:
        if name not in layers:
            raise WiremillError(f"the {name} of {folder.store} are no longer where they were")
        return Feed(layers[name], feeds[0].box, layers[name].identity())

    mask = feed("output_mask") if used["mask"] else None
    flooded = used["affinities"]["fingerprint"] == feeds[0].fingerprint
    edges = Edges(feeds[0] if flooded else feed("affinities"), mask, used["myelin_threshold"])
    votes = None
    if learned := folder.facts("segmentation").get("votes"):
        sizes = triple(learned["block"]), triple(learned["margin"])
        votes = Votes(folder.table(JOINS, "segment"), *sizes)
    stage = ChunkedGraph(
        output=dest,
        supervoxels=feeds[0],
        segmentation=feeds[1],
        affinities=edges,
        chunk=triple(flip(sides)),
        votes=votes,
    )
    with Monitor(RunFolder(dest)) as monitor:
        run_locally(Plan(RunFolder(dest), (stage,), {}), on_open=monitor.follow)


def _whole_numbers(text: str, flag: str) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(re.fullmatch(r"\d{1,20}", w) and int(w) < 1 << 64 for w in words):
        raise WiremillError(f"{flag} must be whole numbers with commas between, not {text!r}")
    return list(map(int, words))


def print_connections(connections: Sequence[Connection], as_json: bool) -> None:
    """In JSON, ids are strings: most of its readers round numbers above 2**53."""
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

    moved = transform_points(
        RunFolder.at(to_url(output)), read_sheet(to_url(points), ("x", "y", "z"))
    )
    print("x,y,z", *(f"{x:.3f},{y:.3f},{z:.0f}" for x, y, z in moved.tolist()), sep="\n")
