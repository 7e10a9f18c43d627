"""The page in Chromium, and its server."""

import io
import json
import re
import subprocess

import httpx
import numpy as np
from PIL import Image
from scipy import ndimage

from tests.helpers import WIREMILL, browser_page, read, rows
from tests.proofreading.browser import Panel, serving
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import to_url

CORNER = (50, -37, 1)


def deep_in(mask):
    """The x, y, z of a voxel that a click will not miss."""
    depth = ndimage.distance_transform_edt(np.pad(mask, 1), (30, 12, 12))
    return (np.array(np.unravel_index(depth.argmax(), depth.shape))[::-1] - 1 + CORNER).tolist()


def mesh_pixels(panel):
    panel.drawn()
    picture = Image.open(io.BytesIO(panel.page.screenshot(clip=panel.panels()[1]))).convert("RGB")
    return np.array(picture, int)[40:-30, 40:-10]


def selected(panel):
    return int(re.search(r"Cell (\d+)", panel.text("#cell h2"))[1])


def partners(panel):
    found = (
        own.all_text_contents()
        for own in map(
            panel.page.locator, ("#partners li > :first-child", "#partners li > :last-child")
        )
    )
    return sorted((name, int(count.split()[0])) for name, count in zip(*found, strict=True))


def test_edits_by_clicks_and_keys_survive_a_kill_and_become_the_run_that_was_shown(output):
    cells, supervoxels = read(output / "segmentation"), read(output / "supervoxels")
    sizes = dict(rows(output / "segments.parquet", "id", "size"))
    first, second, *_ = sorted(
        {own for (own,) in rows(output / "synapses.parquet", "post_id")},
        key=sizes.get,
        reverse=True,
    )
    third = max(sizes.keys() - {first, second}, key=sizes.get)
    parts, counts = np.unique(supervoxels[cells == third], return_counts=True)
    whole = supervoxels == parts[counts.argmax()]
    left = whole & (np.indices(whole.shape)[2] < np.median(np.nonzero(whole)[2]))
    points = [deep_in(own) for own in (cells == first, cells == second, left, whole & ~left)]

    with browser_page() as page:
        with serving(output) as (server, link):
            panel = Panel(page, link)
            assert "token" not in page.url
            page.fill("#author", "<b>ann</b>")
            panel.frame.evaluate("viewer.showDefaultAnnotations.value = false")
            panel.click(points[0])
            alone, drawn = partners(panel), mesh_pixels(panel).any(2).sum()
            assert selected(panel) == first and alone

            panel.press("m")
            panel.click(points[1]), panel.click(points[0])
            assert panel.text("#message") == "Saved the merge."
            assert selected(panel) == min(first, second) and partners(panel) != alone
            assert mesh_pixels(panel).any(2).sum() > 1.05 * drawn
            assert panel.press("Control+z") == "Saved the undo of your merge."
            assert panel.press("Control+y") == "Saved the redo of your merge."

            panel.press("c")
            panel.click(points[2]), panel.click(points[3], shift=True)
            assert "divides a supervoxel" in panel.text("#tool")
            red, _, blue = np.moveaxis(mesh_pixels(panel), 2, 0)
            assert min((red > 2 * blue + 40).sum(), (blue > 2 * red + 40).sum()) > 100
            assert panel.press("Enter") == "Saved the cut."

            panel.press("q")
            places = []
            for key in "ynu":
                places.append(panel.frame.evaluate("[...viewer.position.value].join()"))
                assert panel.press(key).startswith("Saved")
            assert len(set(places)) == 3
            panel.press("Control+z"), panel.press("g"), panel.click(points[0]), panel.press("t")
            panel.press("j")
            assert panel.press("1").startswith("Saved the end") and "natural" in panel.text("#ends")
            panel.choose("#cell button:text('finished')")
            acknowledged = page.locator("#recent li > :first-child").all_text_contents()
            assert len(acknowledged) == 10 and not page.locator("#recent b").count()
            wiring, cell = partners(panel), selected(panel)
            server.kill(), server.wait()
            panel.choose("#cell button:text('stuck')")
            assert "does not answer" in panel.text("#message")

        with serving(output) as (_, link):
            panel = Panel(page, link)
            assert page.locator("#recent li > :first-child").all_text_contents() == acknowledged
            panel.choose("#apply")
            page.wait_for_selector("#made:has-text('Made')")
            new = output.with_name(f"{output.name}-proofread-10")
            layer = Layer.open(to_url(new / "segmentation"))
            for box in layer.grid:
                name = "/".join(layer.chunk_url(box).split("/")[-2:])
                shown = page.request.get(f"{link.partition('proofread?')[0]}live/10/{name}").body()
                assert shown == (new / "segmentation" / name).read_bytes()
        assert not panel.faults

    after = read(new / "segmentation")
    at = [after[*np.subtract(point, CORNER)[::-1]] for point in points]
    assert at[0] == at[1] == cell and at[2] != at[3]
    connections = rows(new / "connections.parquet", "pre_id", "post_id", "weight")
    assert wiring == sorted(
        (f"from {pre}" if post == cell else f"onto {post}", weight)
        for pre, post, weight in connections
        if cell in (pre, post)
    )
    entries = map(json.loads, (output / "proofreading/journal.jsonl").read_text().splitlines()[1:])
    assert {entry["author"] for entry in entries} == {"<b>ann</b>"}


def test_the_server_wants_its_token_and_its_own_page(output):
    with serving(output) as (_, link):
        root, token = link.split("proofread?token=")
        own, body = {"Authorization": f"token {token}"}, {"author": "ann"}

        def post(name="state", body=body, **headers):
            return httpx.post(f"{root}api/{name}", json=body, headers=headers)

        for path in ("proofread", "live/0/info", "files/run.json", f"proofread?token={token}x"):
            assert httpx.get(root + path).status_code == 403
        assert (post().status_code, post(**own).status_code) == (403, 200)
        foreign = [{"Origin": "http://127.0.0.1:1"}, {"Origin": "null"}, {"Host": "other.test"}]
        foreign += [{"Sec-Fetch-Site": "same-site", "Sec-Fetch-Mode": "navigate"}]
        assert {post(**own, **headers).status_code for headers in foreign} == {403}
        assert post(**own, **{"Content-Type": "text/plain"}).status_code == 415
        as_json, too_long = own | {"Content-Type": "application/json"}, b" " * 2**20 + b"{}"
        for content in (too_long, iter([too_long])):  # the second does not say its length
            reply = httpx.post(f"{root}api/state", content=content, headers=as_json)
            assert reply.status_code == 413
        assert httpx.get(f"{root}panel/api.py", headers=own).status_code == 404
        assert httpx.get(link, follow_redirects=True).status_code == 200

        faults = {
            "Type your name": ("state", {"author": " "}),
            "outside the volume": ("pick", body | {"red": [[0, 0, 10**6]]}),
            "no cell 99999999999": ("cell", body | {"cells": ["99999999999"]}),
            "Each side needs a point": ("merge", body),
            "one cell already": ("merge", body | {"red": [[99, 9, 9]], "blue": [[99, 9, 9]]}),
            "same voxel": ("cut", body | {"red": [[99, 9, 9]], "blue": [[99, 9, 9]]}),
            "no such question": ("answer", body | {"value": "same"}),
            "no merge or cut yet": ("apply", body),
        }
        for cause, request in faults.items():
            reply = post(*request, **own)
            assert reply.status_code == 400 and cause in reply.text
        assert post("_sides", **own).status_code == 404
    assert len((output / "proofreading/journal.jsonl").read_text().splitlines()) == 1


def test_the_viewer_takes_a_token_too(reconstructed, monkeypatch):
    monkeypatch.setenv("WIREMILL_TOKEN", token := "a-token-that-is-long-enough")
    command = [*WIREMILL, "view", reconstructed, "--token"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as view:
        try:
            link = view.stdout.readline().split()[1]
            assert httpx.get(link.removesuffix(f"?token={token}")).status_code == 403
            assert httpx.get(link, follow_redirects=True).status_code == 200
        finally:
            view.terminate()
