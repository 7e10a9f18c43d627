"""A run as a web app: Neuroglancer, the run's results and its report.

`wiremill view`, `wiremill proofread` and Airflow's web server all carry this app, and each decides
who may use it. It hands out no file but those of current results. An input layer is shown as
decoded voxels, and only within the run's box.
"""

import json
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.routing import Mount, Route
from starlette.staticfiles import StaticFiles

from wiremill.errors import WiremillError
from wiremill.review.overview import Overview
from wiremill.review.report.report_stage import REPORT
from wiremill.review.viewer.app import BYTES, make_app, root_url
from wiremill.review.viewer.links import LOCAL
from wiremill.review.viewer.neuroglancer_state import fragment, viewer_state
from wiremill.review.viewer.result_files import result_files
from wiremill.volumes.grid import Grid
from wiremill.volumes.resample import footprint

_PRELUDE = b"""<link rel="icon" href="data:,"><script>
// The Python package's client waits for a Python server, of which a view has no need.
EventSource = class { constructor() { setTimeout(() => this.onopen()) } };
// If starting takes long, it saves its state halfway through making a layer, and loses that layer.
{ const now = Date.now, start = now(); Date.now = () => start;
  addEventListener("DOMContentLoaded", () => { Date.now = now }) }
</script>"""
_NO_SCRIPTS = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_LONGEST_RANGE = 1 << 31  # bytes
CLIENT = "v/wiremill/"  # where Neuroglancer's page is, below the app's root


def viewer_app(run: Overview) -> Starlette:
    client = StaticFiles(packages=[("neuroglancer", "static/client")], follow_symlink=True)
    client_page = partial(_client_page, Path(client.all_directories[0], "index.html"))
    routes = [
        Route("/files/{name:path}", partial(_file, run)),
        Route("/voxels/{layer}/{name:path}", partial(_voxels, run)),
        Route("/", partial(_view, run)),
        Route("/view", partial(_view, run)),
        Route(f"/{REPORT}", partial(_report, run)),
        Route(f"/{CLIENT}", client_page),
        Route(f"/{CLIENT}index.html", client_page),
        Mount(f"/{CLIENT}", client),
    ]
    return make_app(routes, {WiremillError: 500, OSError: 500})


def layer_url(run: Overview, root: str, name: str) -> str:
    """Where the app at the URL `root` serves a layer."""
    return f"{root}{'voxels' if _is_decoded(run, name) else 'files'}/{name}"


def _is_decoded(run: Overview, name: str) -> bool:
    """Whether a layer is shown as voxels: an input, or one that Neuroglancer cannot decode."""
    if (layer := run.layers.get(name)) is None:
        return False
    if layer.store != run.folder.store / name:
        return True
    if result_files(run.folder).is_current(name):
        return layer.encoding == "fpzip"
    return layer.store.url == run.spec.get("inputs", {}).get(name)


def _view(run: Overview, request: Request) -> Response:
    """A page that opens Neuroglancer `?at=x,y,z`, with the segments `&LAYER=id,id` selected.

    It is no HTTP redirect, as the state is too long for some proxies' headers.
    """
    selected = {
        key: list(map(int, re.findall(r"-?\d{1,20}", text)))
        for key, text in request.query_params.items()
        if text
    }
    at, root = selected.pop("at", []), root_url(request)
    state = viewer_state(run, partial(layer_url, run, root), at if len(at) == 3 else (), selected)
    target = json.dumps(root + CLIENT + fragment(state)).replace("<", "\\u003c")
    return HTMLResponse(f"<script>location.replace({target})</script>")


def _client_page(file: Path, request: Request) -> Response:
    return HTMLResponse(file.read_bytes().replace(b"<head>", b"<head>" + _PRELUDE))


def _report(run: Overview, request: Request) -> Response:
    """The report, with its links to the viewer made relative."""
    is_current = REPORT in result_files(run.folder) and REPORT not in run.folder.stale()
    if not (is_current and (page := run.folder.store.get(REPORT))):
        raise HTTPException(404, "This run has no current report.")
    headers = {"Content-Security-Policy": _NO_SCRIPTS}
    return HTMLResponse(page.replace(LOCAL.encode(), b""), headers=headers)


def _file(run: Overview, request: Request) -> Response:
    """A result's file, or one range of its bytes, from a disk or a bucket alike."""
    name, store, results = request.path_params["name"], run.folder.store, result_files(run.folder)
    if name not in results:
        raise HTTPException(404)
    layer, _, last = name.rpartition("/")
    if last == "info" and layer in run.layers and (info := store.get_json(name)):
        return JSONResponse(results.servable_info(layer, info))
    span = _byte_range(request)
    if (data := store.get(name, span)) is None:
        raise HTTPException(404)
    if span is None:
        return Response(data, media_type=BYTES)
    if not data:
        raise HTTPException(416)
    sent = f"bytes {span[0]}-{span[0] + len(data) - 1}/*"
    return Response(data, 206, {"Content-Range": sent}, BYTES)


def _byte_range(request: Request) -> tuple[int, int] | None:
    """The start and stop of a Range header with both ends, as Neuroglancer sends for shards."""
    ends = re.fullmatch(r"bytes=(\d{1,15})-(\d{1,15})", request.headers.get("Range", ""))
    if ends is None:
        return None
    start, stop = int(ends[1]), int(ends[2]) + 1
    if not 0 < stop - start <= _LONGEST_RANGE:
        raise HTTPException(416)
    return start, stop


def _voxels(run: Overview, request: Request) -> Response:
    """The part of a layer that the run covers, as a Precomputed layer of raw chunks."""
    if not _is_decoded(run, request.path_params["layer"]):
        raise HTTPException(404)
    layer, name = run.layers[request.path_params["layer"]], request.path_params["name"]
    bounds = footprint(run.box, run.main.resolution, layer) & layer.bounds
    grid = Grid(bounds, layer.grid.chunk)
    shown = replace(layer, grid=grid, encoding="raw", key="raw", sharding=None)
    if name == "info":
        return JSONResponse(shown.info())
    box = shown.chunk_at(f"{layer.store.url}/{name}")
    if box is None or box not in bounds or not 0 < box.size <= shown.grid.box(0).size:
        raise HTTPException(404)
    return Response(layer.read(box).tobytes(), media_type=BYTES)
