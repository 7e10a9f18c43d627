"""`view` and `proofread`."""

import html
import os
import re
import secrets
import shlex
import webbrowser
from collections.abc import Callable, Sequence
from contextlib import suppress
from http.server import ThreadingHTTPServer
from pathlib import Path
from tempfile import TemporaryDirectory

from wiremill.cli.display import out
from wiremill.cli.runs import stale_notes
from wiremill.engine.folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.review.overview import Overview
from wiremill.review.viewer.links import PORT
from wiremill.review.viewer.neuroglancer_state import shared_link
from wiremill.review.viewer.routes import ABSENT, Reply, Site
from wiremill.review.viewer.server import Request, open_server
from wiremill.volumes.store import to_url

_TOKEN = "WIREMILL_TOKEN"


def view_run(output: str, port: int | None, browser: bool, with_token: bool) -> None:
    run, token = Overview(RunFolder.at(to_url(output))), _token() if with_token else None
    names = ", ".join([*run.layers, *(["synapses"] if run.has_synapses else [])])

    def site(request: Request) -> Reply:
        if request.body is not None:
            return ABSENT
        return Site(run, request.root).get(request.path, request.query, request.span)

    server = _listening(site, port, token)
    viewer, report = (_link(server, page, token) for page in ("view", "report.html"))
    out.print(f"Viewer: {viewer}\nReport: {report}\nLayers: {names}")
    if link := shared_link(run):
        out.print(f"To share with those who can read the bucket: {link}")
    _serve(server, viewer if browser else None, [*run.left_out, *stale_notes(run.folder)])


def proofread_run(output: str, folder: Path | None, port: int | None, browser: bool) -> None:
    from wiremill.proofreading.page.routes import ProofreadingSite
    from wiremill.proofreading.workspace import Workspace

    token, work = _token(), Workspace(RunFolder.at(to_url(output)), folder)
    server = _listening(site := ProofreadingSite(work), port, token)
    link, journal = _link(server, "proofread", token), work.journal.path
    out.print(f"Proofreading: {link}\nJournal: {journal}, with {len(work.history):,} entries")
    command = shlex.join(["wiremill", "edit", str(work.run.store), str(journal), "DEST"])
    out.print(f"To make a new run from it: {command}")
    _serve(server, link if browser else None, site.run.left_out)


def _token() -> str:
    token = os.environ.get(_TOKEN) or secrets.token_urlsafe(24)
    if not re.fullmatch(r"[\w-]{16,200}", token, re.ASCII):
        raise WiremillError(f"{_TOKEN} must have 16 to 200 letters, digits, - or _")
    return token


def _listening(
    site: Callable[[Request], Reply], port: int | None, token: str | None
) -> ThreadingHTTPServer:
    try:
        return open_server(site, port or PORT, token)
    except OSError as error:
        if port:
            raise WiremillError(f"cannot serve on port {port}: {error.strerror}") from None
        return open_server(site, 0, token)


def _link(server: ThreadingHTTPServer, page: str, token: str | None) -> str:
    return f"http://127.0.0.1:{server.server_port}/{page}" + (f"?token={token}" if token else "")


def _serve(server: ThreadingHTTPServer, link: str | None, notes: Sequence[str]) -> None:
    for note in notes:
        out.print(f"Note: {note}.")
    out.print("Press Ctrl-C to stop.")
    with server, TemporaryDirectory(prefix="wiremill-") as private, suppress(KeyboardInterrupt):
        if link and out.is_terminal:
            if "token=" in link:  # other users could read it in the browser's command line
                page = Path(private, "open.html")
                page.write_text(f'<meta http-equiv="refresh" content="0;{html.escape(link)}">')
                link = page.as_uri()
            webbrowser.open(link)
        server.serve_forever()
