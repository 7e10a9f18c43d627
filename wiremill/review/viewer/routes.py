"""A run as a web site: Neuroglancer, the run's results and its report.

`view`, `proofread` and Airflow's web server all serve it. It hands out no file but those of current
results. An input layer is shown as decoded voxels, and only within the run's box.
"""

import json
import mimetypes
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from wiremill.errors import WiremillError
from wiremill.review.overview import Overview
from wiremill.review.report.report_stage import REPORT
from wiremill.review.viewer.links import LOCAL
from wiremill.review.viewer.neuroglancer_state import fragment, viewer_state
from wiremill.review.viewer.result_files import result_files
from wiremill.volumes.grid import Grid
from wiremill.volumes.layer import Layer
from wiremill.volumes.resample import footprint

_PRELUDE = b"""<link rel="icon" href="data:,"><script>
// The Python package's client waits for a Python server, of which a view has no need.
EventSource = class { constructor() { setTimeout(() => this.onopen()) } };
// If starting takes long, it saves its state halfway through making a layer, and loses that layer.
{ const now = Date.now, start = now(); Date.now = () => start;
  addEventListener("DOMContentLoaded", () => { Date.now = now }) }
</script>"""
_NO_SCRIPTS = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
CLIENT = "v/wiremill/"
BYTES = "application/octet-stream"


class Reply(Response):
    """A response whose type a browser may not guess, and which it may not use again unasked."""

    def __init__(
        self,
        status: int,
        body: bytes = b"",
        kind: str = "text/plain",
        extra: Mapping[str, str] | None = None,
    ) -> None:
        headers = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
        super().__init__(body, status, {**headers, **(extra or {})}, kind)
        self.status = status


def absent() -> Reply:
    return Reply(404, b"There is no such file.")


def json_reply(value: object) -> Reply:
    return Reply(200, json.dumps(value).encode(), "application/json")


def viewer_route(run: Overview) -> Route:
    """The route of a run's site. It takes every path, so it must come last."""
    return Route("/{path:path}", lambda request: Site(run, str(request.base_url)).answer(request))


@dataclass(frozen=True)
class Site:
    """The pages and files of one run. `root` is the site's URL, with its last slash."""

    run: Overview
    root: str

    def answer(self, request: Request) -> Reply:
        """Answer a request whose route has the parameter `path`."""
        path, span = request.path_params["path"], request.headers.get("Range")
        return self.get(path, request.query_params, span)

    def get(self, path: str, query: Mapping[str, str], span: str | None) -> Reply:
        """The reply for an unquoted `path` below the root. `span` is the Range header."""
        parts = path.split("/")
        if any(part.startswith(".") or re.search(r"[\\\0]", part) for part in parts):
            return absent()
        try:
            if path in ("", "view"):
                return self._view(query)
            if path == REPORT:
                return self._report()
            if path.startswith(CLIENT):
                return _client(path.removeprefix(CLIENT) or "index.html")
            if parts[0] == "files" and all(parts):
                return self._file("/".join(parts[1:]), span)
            if parts[0] == "voxels" and len(parts) > 2 and self._is_decoded(parts[1]):
                return self._voxels(self.run.layers[parts[1]], parts[-1])
        except (WiremillError, OSError) as error:
            return Reply(500, str(error).encode())
        return absent()

    def _view(self, query: Mapping[str, str]) -> Reply:
        lists = {
            key: list(map(int, re.findall(r"-?\d{1,20}", text)))
            for key, text in query.items()
            if text
        }
        at = lists.pop("at", [])
        state = viewer_state(self.run, self.source, at if len(at) == 3 else (), lists)
        # A page that moves on, as the state is too long for some proxies' headers.
        target = json.dumps(self.root + CLIENT + fragment(state)).replace("<", "\\u003c")
        return Reply(200, f"<script>location.replace({target})</script>".encode(), "text/html")

    def source(self, name: str) -> str:
        """The URL of a layer."""
        return f"{self.root}{'voxels' if self._is_decoded(name) else 'files'}/{name}"

    def _is_decoded(self, name: str) -> bool:
        """Whether a layer is shown as voxels: an input, or one that Neuroglancer cannot decode."""
        if (layer := self.run.layers.get(name)) is None:
            return False
        if layer.store != self.run.folder.store / name:
            return True
        if result_files(self.run.folder).is_current(name):
            return layer.encoding == "fpzip"
        return layer.store.url == self.run.spec.get("inputs", {}).get(name)

    def _report(self) -> Reply:
        if (page := self._file(REPORT, None)).status != 200 or REPORT in self.run.folder.stale():
            return Reply(404, b"This run has no current report.")
        body = bytes(page.body).replace(LOCAL.encode(), b"")
        return Reply(200, body, "text/html", {"Content-Security-Policy": _NO_SCRIPTS})

    def _file(self, name: str, span: str | None) -> Reply:
        store, results = self.run.folder.store, result_files(self.run.folder)
        if name not in results:
            return absent()
        layer, _, last = name.rpartition("/")
        if last == "info" and layer in self.run.layers and (info := store.get_json(name)):
            return json_reply(results.servable_info(layer, info))
        ends = re.fullmatch(r"bytes=(\d{1,15})-(\d{1,15})", span or "")
        wanted = (int(ends[1]), int(ends[2]) + 1) if ends else None
        if wanted and not 0 < wanted[1] - wanted[0] <= 1 << 31:
            return Reply(416)
        if (data := store.get(name, wanted)) is None:
            return absent()
        if not wanted:
            return Reply(200, data, BYTES)
        extra = {"Content-Range": f"bytes {wanted[0]}-{wanted[0] + len(data) - 1}/*"}
        return Reply(206, data, BYTES, extra) if data else Reply(416)

    def _voxels(self, layer: Layer, name: str) -> Reply:
        """The part of `layer` that the run covers, as a Precomputed layer of raw chunks."""
        bounds = footprint(self.run.box, self.run.main.resolution, layer) & layer.bounds
        grid = Grid(bounds, layer.grid.chunk)
        shown = replace(layer, grid=grid, encoding="raw", key="raw", sharding=None)
        if name == "info":
            return json_reply(shown.info())
        box = shown.chunk_at(f"{layer.store.url}/raw/{name}")
        if box is None or box not in bounds or not 0 < box.size <= shown.grid.box(0).size:
            return absent()
        return Reply(200, layer.read(box).tobytes(), BYTES)


def _client(name: str) -> Reply:
    """A file of the web client that comes with Neuroglancer's Python package."""
    package = find_spec("neuroglancer")
    assert package and package.origin
    file = Path(package.origin).parent / "static/client" / name
    if "/" in name or not file.is_file():
        return absent()
    body = file.read_bytes()
    body = body.replace(b"<head>", b"<head>" + _PRELUDE) if name == "index.html" else body
    return Reply(200, body, mimetypes.guess_type(name)[0] or BYTES)
