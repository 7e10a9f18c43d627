"""The proofreading site: the viewer's, with the panel, its calls and the live layer."""

import getpass
import json
from contextlib import suppress
from importlib import resources

from pydantic import ValidationError

from wiremill.errors import WiremillError
from wiremill.html.templates import render
from wiremill.proofreading.page.api import Api, Call
from wiremill.proofreading.workspace import OvertakenError, Workspace
from wiremill.review.overview import Overview
from wiremill.review.viewer.neuroglancer_state import SYNAPSE_SHADER, fragment, viewer_state
from wiremill.review.viewer.routes import ABSENT, CLIENT, Reply, Site
from wiremill.review.viewer.server import Request

_SCRIPTS = ("panel.js", "tools.js", "scene.js", "server.js", "widgets.js")
_POLICY = "default-src 'self'; img-src data:; style-src 'unsafe-inline'; frame-ancestors 'none'"
_MARKS = "void main() { setColor(prop_colour()); setPointMarkerSize(prop_size()); }"


class ProofreadingSite:
    def __init__(self, work: Workspace) -> None:
        self.api, self.run = Api(work), Overview(work.run)

    def __call__(self, request: Request) -> Reply:
        first, _, rest = request.path.partition("/")
        site = Site(self.run, request.root)
        try:
            if request.body is not None:
                return self._call(rest, request.body) if first == "api" else ABSENT
            if request.path in ("", "proofread"):
                return self._page(site)
            if first == "panel" and rest in _SCRIPTS:
                return Reply(
                    200, (resources.files(__package__) / rest).read_bytes(), "text/javascript"
                )
            if first == "live":
                name, _, path = rest.partition("/")
                return self.api.live.get(name, path)
        except (WiremillError, OSError) as error:
            return Reply(409 if isinstance(error, OvertakenError) else 400, str(error).encode())
        return site.get(request.path, request.query, request.span)

    def _call(self, name: str, body: bytes) -> Reply:
        if name not in Api.CALLS:
            return ABSENT
        try:
            call = Call.model_validate_json(body)
        except ValidationError as error:
            fault = error.errors()[0]
            if fault["loc"] == ("author",):
                raise WiremillError("Type your name first, in up to 60 characters.") from None
            raise WiremillError(f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}") from None
        return Reply(200, json.dumps(self.api(name, call)).encode(), "application/json")

    def _page(self, site: Site) -> Reply:
        """The stored segmentation and synapses make way for those that follow the edits."""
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
        return Reply(200, page, "text/html; charset=utf-8", {"Content-Security-Policy": _POLICY})
