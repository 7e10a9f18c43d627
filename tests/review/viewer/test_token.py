"""`wiremill view` keeps out those who lack its token, and shows that to nobody else."""

import os
import re
import signal
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import psutil

from tests.helpers import WIREMILL, browser_page, free_port, invoke, wait_for
from wiremill.review.viewer.links import LOCAL

PAGES = ("view", "report.html", "v/wiremill/", "files/segmentation/info", "voxels/image/info")


@contextmanager
def viewing(output, *flags, stdout=subprocess.PIPE, **variables):
    """The process, and the root of its site. The usual port may be another test's."""
    port = free_port()
    command = [*WIREMILL, "view", output, "--port", str(port), *flags]
    environment = os.environ | {"TMPDIR": str(output.parent)} | variables
    with subprocess.Popen(
        command, stdout=stdout, stderr=subprocess.STDOUT, text=True, env=environment
    ) as view:
        try:
            yield view, f"http://127.0.0.1:{port}/"
        finally:
            view.terminate()


def statuses(root, **headers):
    return {httpx.get(root + page, headers=headers).status_code for page in PAGES}


def test_a_token_is_needed_unless_it_is_waived(output):
    with viewing(output) as (view, root):
        token = view.stdout.readline().strip().removeprefix(f"Viewer: {root}view?token=")
        assert statuses(root) == statuses(root, Authorization=f"token {token}x") == {403}
        assert statuses(root, Authorization=f"token {token}") == {200}
    with viewing(output, "--no-token") as (view, root):
        assert view.stdout.readline() == f"Viewer: {root}view\n"
        assert statuses(root) == {200}


def test_the_link_trades_its_token_for_a_cookie_that_no_script_can_read(output):
    with viewing(output) as (view, root):
        reply = httpx.get(view.stdout.readline().split()[1] + "&at=1,2,3")
        assert reply.headers["Location"] == f"{root}view?at=1%2C2%2C3"
        cookie, *attributes = reply.headers["Set-Cookie"].split("; ")
        assert set(attributes) == {"HttpOnly", "Path=/", "SameSite=lax"}
        assert (statuses(root, Cookie=cookie), statuses(root, Cookie=f"{cookie}x")) == (
            {200},
            {403},
        )


def test_it_listens_on_loopback_alone_and_ends_quietly_at_ctrl_c(output):
    with viewing(output, "--no-token") as (view, root), httpx.Client() as still_connected:
        view.stdout.readline()
        assert still_connected.get(f"{root}view").status_code == 200
        assert {end.laddr.ip for end in psutil.Process(view.pid).net_connections()} == {"127.0.0.1"}
        view.send_signal(signal.SIGINT)
        assert view.stdout.read().endswith("Press Ctrl-C to stop.\n")
        assert view.wait() == 0


def test_ranges_are_served_no_path_leaves_the_run_and_ctrl_c_ends_it(output):
    (output.parent / "secret").write_text("private")
    with viewing(output, "--no-token") as (view, root):
        view.stdout.readline()
        part = httpx.get(f"{root}files/scores.json", headers={"Range": "bytes=0-0"})
        assert (part.status_code, part.text) == (206, "{")
        outside = ("files/%2e%2e/secret", "files/..%2fsecret", f"files/{output.parent}/secret")
        outside += ("v/wiremill/%2e%2e", "files/a%00", "files/run.json")
        assert {httpx.get(root + path).status_code for path in outside} == {404}
        assert statuses(root, Host="other.test") == {403}
        view.send_signal(signal.SIGINT)
        assert view.wait() == 0


def test_a_log_gets_no_token_but_the_name_of_a_private_file(output, tmp_path):
    with (log := tmp_path / "log").open("w") as file, viewing(output, stdout=file) as (_, root):
        wait_for(lambda: "Ctrl-C" in log.read_text(), "the viewer")
        opener = Path(re.search(r"is in (\S+)", log.read_text())[1])
        assert not (opener.stat().st_mode | opener.parent.stat().st_mode) & 0o077
        token = re.search(r"token=([\w-]+)", opener.read_text())[1]
        assert httpx.get(f"{root}view?token={token}", follow_redirects=True).status_code == 200
    assert token not in log.read_text()


def test_the_browser_is_let_in_without_a_token_in_its_command_line(output, keys, tmp_path):
    """And then the links of `evaluate` and of the report work there, which have no token."""
    arguments, browser = tmp_path / "arguments", tmp_path / "browser"
    browser.write_text(f'#!/bin/sh\necho "$@" > {arguments}\n')
    browser.chmod(0o700)
    scores = invoke("evaluate", output, "--truth", keys["inputs"]["truth"])
    variables = {"BROWSER": str(browser), "FORCE_COLOR": "1"}  # as in a terminal
    with viewing(output, **variables) as (_, root), browser_page() as page:
        given = wait_for(lambda: arguments.exists() and arguments.read_text(), "the browser")
        assert re.fullmatch(r"file://\S+/open\.html\n", given)
        link = re.search(r"http://\S+", scores)[0].replace(LOCAL, root)
        report = tmp_path / "report.html"
        report.write_text((output / "report.html").read_text().replace(LOCAL, root))
        assert page.goto(link).status == 403

        def position():
            page.wait_for_url(re.compile("/v/wiremill/"))
            page.wait_for_function("window.viewer?.isReady()", polling=300)
            assert "token" not in page.url
            return page.evaluate("[...viewer.position.value].map(Math.floor).join()")

        replies = []
        page.context.on("response", lambda reply: replies.append((reply.url, reply.status)))
        page.goto(given.strip(), wait_until="commit")
        middle, place = position(), re.search(r"at=([\d,]+)", link)[1]
        page.goto(link)
        assert position() == place != middle
        for address in (report.as_uri(), f"{root}report.html"):
            page.goto(address)
            page.click("table a")
            assert position() == place
    assert {status for _, status in replies} <= {200, 206, 303, 304}
    assert all(url.startswith((root, "file:", "blob:")) for url, _ in replies)
    assert any("/mesh/0.shard" in url for url, _ in replies)
