"""The key `export`: the exports that are large enough to be runs of their own."""

from typing import Literal

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import Location, Settings, Size
from wiremill.engine.stage import Feed
from wiremill.errors import WiremillError, blaming
from wiremill.exports.chunked_graph import CHUNK, ChunkedGraph, ingestible
from wiremill.exports.ingest import Ingest
from wiremill.exports.webknossos import Webknossos, scales_of
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.pyramids_stage import Pyramids
from wiremill.pipeline.step import Step, is_new
from wiremill.proofreading.edits import Link
from wiremill.proofreading.origin import Origin
from wiremill.review.overview import Overview
from wiremill.segmentation.learned.join_table import JOINS, JoinTable
from wiremill.synapses.table import SYNAPSES
from wiremill.volumes.box import Triple, flip
from wiremill.volumes.contents import glance


class ExportSettings(Settings):
    """Another run, for another tool; `output` receives it. `wiremill export` fills this in."""

    run: Location
    """The folder of the run to export, which may come from edits."""
    format: Literal["pychunkedgraph", "webknossos"]
    """The tool."""
    chunk_size: Size = CHUNK
    """Of PyChunkedGraph's chunks."""


@blaming("export")
def plan(planner: Planner, settings: ExportSettings) -> None:
    origin = Origin.of(RunFolder.at(settings.run))
    if RunFolder(planner.output) in origin.runs:
        raise WiremillError("an export needs a folder of its own")
    if settings.format == "webknossos":
        _plan_webknossos(planner, origin)
    else:
        _plan_chunked_graph(planner, origin, flip(settings.chunk_size))


def _plan_chunked_graph(planner: Planner, origin: Origin, wanted: Triple) -> None:
    run, supervoxels, votes = origin.runs[0], origin.present_supervoxels, None
    if (chunk := ingestible(wanted, supervoxels.box)) != wanted:
        sides = ",".join(map(str, flip(chunk)))
        planner.notes.append(f"The ingest needs two chunks at least, so their size is {sides}.")
    if learned := origin.first.facts("segmentation").get("votes"):
        votes = JoinTable.recorded(origin.first.table(JOINS, "segment"), learned)
    # A link that weighs more than 1 is between supervoxels that touch.
    links = (e for e in origin.edits if e.action == "merge" or e == Link("link", e.a, e.b, 1))
    graph = ChunkedGraph(
        output=planner.output,
        supervoxels=supervoxels,
        segmentation=run.feed("segmentation", "segment"),
        affinities=origin.edges,
        chunk=chunk,
        votes=votes,
        links=tuple((link.a, link.b) for link in links),
    )
    planner.add(graph)
    pieces = planner.feed("supervoxels")
    synapses = run.table(SYNAPSES, "synapses", wave="merge") if run.has(SYNAPSES) else None
    planner.add(Ingest(output=planner.output, pieces=pieces, chunk=chunk, synapses=synapses))
    planner.add(Pyramids(output=planner.output, sources=(pieces,), image=None))


def _plan_webknossos(planner: Planner, origin: Origin) -> None:
    supervoxels, image = origin.present_supervoxels, None
    scales = scales_of("segmentation", supervoxels.layer)
    if Overview(origin.first).image:
        image = Feed(origin.image, supervoxels.box, glance(origin.image))
        scales = scales_of("color", image.layer) + scales
    else:
        planner.notes.append("The run has no image, or it has gone, so the dataset has none.")
    stage = Webknossos(
        output=planner.output,
        supervoxels=supervoxels,
        segmentation=origin.runs[0].feed("segmentation", "segment"),
        image=image,
        scales=tuple(scales),
    )
    planner.add(stage)


@blaming("export")
def _sources(planner: Planner, settings: ExportSettings) -> dict[str, str | bool | None]:
    first = Origin.of(run := RunFolder.at(settings.run)).first
    has_synapses = settings.format == "pychunkedgraph" and run.has(SYNAPSES)
    synapses = run.fingerprint(SYNAPSES) if has_synapses else None
    return {
        "export.run": run.table("segmentation", "segment").fingerprint,
        "synapses": synapses,
        "exported image": settings.format == "webknossos" and bool(Overview(first).image),
    }


EXPORT_STEP = Step(
    plan,
    (ChunkedGraph, Ingest, Webknossos),
    sources=_sources,
    ignored=("run",),
    grows=is_new,
)
