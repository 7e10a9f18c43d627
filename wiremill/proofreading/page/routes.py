"""The proofreading site: the viewer's, with the panel, its calls and the live layer."""

import getpass
from contextlib import suppress
from importlib import resources

from pydantic import ValidationError
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.routing import Route

from wiremill.errors import WiremillError
from wiremill.html.templates import render
from wiremill.proofreading.page.api import Api, Call
from wiremill.proofreading.workspace import OvertakenError, Workspace
from wiremill.review.overview import Overview
from wiremill.review.viewer.neuroglancer_state import SYNAPSE_SHADER, fragment, viewer_state
from wiremill.review.viewer.routes import CLIENT, Reply, Site, absent, json_reply, viewer_route

_SCRIPTS = ("panel.js", "tools.js", "scene.js", "server.js", "widgets.js")
_POLICY = "default-src 'self'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
_MARKS = "void main() { setColor(prop_colour()); setPointMarkerSize(prop_size()); }"


class ProofreadingSite:
    def __init__(self, work: Workspace) -> None:
        self.api, self.run = Api(work), Overview(work.run)

    def routes(self) -> list[Route]:
        return [
            Route("/", self._page),
            Route("/proofread", self._page),
            Route("/panel/{name}", _script),
            Route("/api/{name}", self._call, methods=["POST"]),
            Route("/live/{name}/{path:path}", self._live_layer),
            viewer_route(self.run),
        ]

    def _live_layer(self, request: Request) -> Reply:
        return self.api.live.get(**request.path_params)

    async def _call(self, request: Request) -> Reply:
        if (name := request.path_params["name"]) not in Api.CALLS:
            return absent()
        try:
            call = _parse_call(await request.body())
            return await run_in_threadpool(lambda: json_reply(self.api(name, call)))
        except (WiremillError, OSError) as error:
            return Reply(409 if isinstance(error, OvertakenError) else 400, str(error).encode())

    def _page(self, request: Request) -> Reply:
        """The panel and its viewer, with cells and synapses that follow the edits."""
        site = Site(self.run, str(request.base_url))
        state = viewer_state(self.run, site.source)
        stored = {layer["name"]: layer for layer in state["layers"]}
        kept = (self.run.image, "affinities", "semantic", "supervoxels", "clefts", "input_mask")
        live = f"precomputed://{site.root}live/{self.api.work.history.version}"
        local = {"type": "annotation", "source": "local://annotations"}
        properties = [{"id": "colour", "type": "rgb"}, {"id": "size", "type": "float32"}]
        state["layers"] = [
            *(stored[name] for name in kept if name in stored),
            {"name": "cells", "type": "segmentation", "source": live}
            | {"selectedAlpha": 0.3, "notSelectedAlpha": 0.1, "hoverHighlight": False},
            {"name": "synapses", "shader": SYNAPSE_SHADER, **local},
            {"name": "marks", "shader": _MARKS, "annotationProperties": properties, **local},
        ]
        author = ""
        with suppress(OSError, KeyError):
            author = getpass.getuser()
        viewer, name = CLIENT + fragment(state), str(self.run.folder.store)
        page = render("proofreading/page/panel.html", viewer=viewer, name=name, author=author)
        return Reply(200, page, "text/html", {"Content-Security-Policy": _POLICY})


def _script(request: Request) -> Reply:
    if (name := request.path_params["name"]) not in _SCRIPTS:
        return absent()
    return Reply(200, (resources.files(__package__) / name).read_bytes(), "text/javascript")


def _parse_call(body: bytes) -> Call:
    try:
        return Call.model_validate_json(body)
    except ValidationError as error:
        fault = error.errors()[0]
        if fault["loc"] == ("author",):
            raise WiremillError("Type your name first, in up to 60 characters.") from None
        raise WiremillError(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
