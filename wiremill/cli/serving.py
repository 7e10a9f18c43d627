"""`view` and `proofread`."""

import html
import os
import re
import secrets
import shlex
import stat
import sys
import webbrowser
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from socket import socket
from tempfile import TemporaryDirectory

from starlette.routing import Route

from wiremill.cli.display import out
from wiremill.cli.runs import stale_notes
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.private import write_private
from wiremill.errors import WiremillError
from wiremill.review.overview import Overview
from wiremill.review.viewer.links import PORT
from wiremill.review.viewer.neuroglancer_state import shared_link
from wiremill.review.viewer.routes import viewer_route
from wiremill.review.viewer.server import guarded_app, listen, serve
from wiremill.volumes.store import to_url

_TOKEN = "WIREMILL_TOKEN"


def view_run(output: str, port: int | None, browser: bool, with_token: bool) -> None:
    run, token = Overview(RunFolder.at(to_url(output))), _token() if with_token else None
    names = ", ".join([*run.layers, *(["synapses"] if run.has_synapses else [])])

    listener = _listen(port)
    viewer, report = (_link_to_print(listener, page, token) for page in ("view", "report.html"))
    out.print(f"Viewer: {viewer}\nReport: {report}\nLayers: {names}")
    if link := shared_link(run):
        out.print(f"To share with those who can read the bucket: {link}")
    notes = [*run.left_out, *stale_notes(run.folder)]
    _serve([viewer_route(run)], listener, "view", token, browser, notes)


def proofread_run(output: str, folder: Path | None, port: int | None, browser: bool) -> None:
    from wiremill.proofreading.page.routes import ProofreadingSite
    from wiremill.proofreading.workspace import Workspace

    token, work = _token(), Workspace(RunFolder.at(to_url(output)), folder)
    site, listener = ProofreadingSite(work), _listen(port)
    link, journal = _link_to_print(listener, "proofread", token), work.journal.path
    out.print(f"Proofreading: {link}\nJournal: {journal}, with {len(work.history):,} entries")
    command = shlex.join(["wiremill", "edit", str(work.run.store), str(journal), "DEST"])
    out.print(f"To make a new run from it: {command}")
    _serve(site.routes(), listener, "proofread", token, browser, site.run.left_out)


def _token() -> str:
    token = os.environ.get(_TOKEN) or secrets.token_urlsafe(24)
    if not re.fullmatch(r"[\w-]{16,200}", token, re.ASCII):
        raise WiremillError(f"{_TOKEN} must have 16 to 200 letters, digits, - or _")
    return token


def _listen(port: int | None) -> socket:
    """Listen on `port`; without one, on the usual port, or on any if that is taken."""
    try:
        return listen(port or PORT)
    except OSError as error:
        if port:
            raise WiremillError(
                f"cannot serve on port {port}: {os.strerror(error.errno or 0)}"
            ) from None
        return listen(0)


def _link(listener: socket, page: str, token: str | None) -> str:
    return f"http://127.0.0.1:{listener.getsockname()[1]}/{page}" + (
        f"?token={token}" if token else ""
    )


def _link_to_print(listener: socket, page: str, token: str | None) -> str:
    return _link(listener, page, None if _prints_to_a_file() else token)


def _prints_to_a_file() -> bool:
    """Whether standard output is a log, such as a batch job's, where no token belongs."""
    try:
        return stat.S_ISREG(os.fstat(sys.stdout.fileno()).st_mode)
    except OSError:
        return False


def _serve(
    routes: Sequence[Route],
    listener: socket,
    page: str,
    token: str | None,
    browser: bool,
    notes: Sequence[str],
) -> None:
    """Serve until interrupted. Other users can read a browser's command line, so it is given a
    private file that leads on to the link with the token."""
    with listener, TemporaryDirectory(prefix="wiremill-") as private, suppress(KeyboardInterrupt):
        link, opener = _link(listener, page, token), Path(private, "open.html")
        write_private(opener, f'<meta http-equiv="refresh" content="0;{html.escape(link)}">\n')
        if token and _prints_to_a_file():
            out.print(f"The token is kept out of this log. The link with it is in {opener}")
        for note in notes:
            out.print(f"Note: {note}.")
        out.print("Press Ctrl-C to stop.")
        if browser and out.is_terminal:
            webbrowser.open(opener.as_uri() if token else link)
        serve(guarded_app(routes, token), listener)
