"""The routes, as a program of the user's own would call them."""

import http.client
import json
import os
import struct
import zlib

import httpx
import numpy as np
import pytest
import tifffile

from tests.helpers import wait_for, write_spec
from tests.upload.bench import TOKEN, image, sha
from wiremill.alignment.tiles.mipmaps import scales_path
from wiremill.alignment.tiles.recognition import checksum
from wiremill.alignment.tiles.tile import Tile, read_pixels
from wiremill.errors import WiremillError
from wiremill.upload import protocol
from wiremill.volumes.store import to_url

LOGIN = {"Authorization": f"Bearer {TOKEN}"}


@pytest.fixture(scope="module")
def client(_url):
    with httpx.Client(base_url=f"{_url}{protocol.PREFIX}/sections", headers=LOGIN) as client:
        yield client


def put_tile(client, data, name="a.tif", z=1):
    return client.put(f"/{z}/tiles/{sha(data)}/{name}", content=data)


def put_take(client, url, z=1, take="t", imaged=1, source="pc", **changes):
    spec = {"tileId": "a", "z": z, "width": 128, "height": 96, "layout": {"stageX": 0, "stageY": 0}}
    spec |= {"mipmapLevels": {"0": {"imageUrl": url}}} | changes
    record = {"source": source, "imaged": imaged, "tileSpecs": [spec]}
    return client.put(f"/{z}/takes/{take}", json=record)


def begin_put(scope, path, length, headers=LOGIN):
    """A request whose body has not been sent."""
    connection = http.client.HTTPConnection(scope.url.removeprefix("http://"), timeout=60)
    headers = headers | {"Content-Length": str(length)}
    connection.request("PUT", f"{protocol.PREFIX}/sections/1/{path}", headers=headers)
    return connection


def answer(connection):
    response = connection.getresponse()
    result = response.status, json.loads(response.read())["detail"]
    connection.close()
    return result


def files(scope):
    return [path for path in scope.inbox.root.rglob("*") if path.is_file()]


@pytest.mark.parametrize("path", [f"tiles/{sha(b'')}/a.tif", "takes/t"])
def test_the_token_and_the_size_are_checked_before_the_body_is_read(scope, path, monkeypatch):
    for headers in ({}, {"Authorization": "Bearer another-token-of-some-length"}):
        assert answer(begin_put(scope, path, 1000, headers))[0] == 401
    code, detail = answer(begin_put(scope, path, protocol.MAX_TILE_BYTES + 1))
    assert (code, "which is the limit" in detail) == (413, True)
    for token in ("", "short"):
        monkeypatch.setenv(protocol.TOKEN, token)
        code, detail = answer(begin_put(scope, path, 1000, {"Authorization": f"Bearer {token}"}))
        assert (code, "uploads are off" in detail) == (403, True)
    assert not files(scope)


def test_a_body_of_untold_length_has_the_same_limit(scope, client, monkeypatch):
    monkeypatch.setattr(protocol, "MAX_TILE_BYTES", len(data := image()) - 1)
    assert client.put(f"/1/tiles/{sha(data)}/a.tif", content=iter([data])).status_code == 413
    assert not files(scope)


def test_a_sender_that_goes_away_leaves_nothing(scope):
    data = image(shape=(2048, 2048))
    connection = begin_put(scope, f"tiles/{sha(data)}/a.tif", len(data))
    connection.send(data[:-1])
    wait_for(lambda: files(scope), "a draft", pause=0.01)
    assert not scope.stored()
    connection.close()
    wait_for(lambda: not files(scope), "the draft to go", 60, pause=0.01)


@pytest.mark.parametrize(
    "name", ["..%2Fa.tif", "%2E%2E", "b/a.tif", "b%5Ca", "a%00", "a" * 201, ""]
)
def test_a_name_cannot_leave_its_folder(scope, client, name):
    assert "a tile cannot be named" in put_tile(client, image(), name).json()["detail"]
    assert not files(scope)


def test_what_is_not_a_whole_tile_is_refused(scope, client):
    png = image(form="png")
    header = b"IHDR" + struct.pack(">II", 20_000, 20_000) + png[24:29]
    vast = png[:12] + header + struct.pack(">I", zlib.crc32(header)) + png[33:]
    cases = [
        (vast, 413, "is 20000 x 20000, and the limit is 268,435,456 pixels"),
        (image(form="gif"), 422, "does not begin like a TIFF"),
        (b"", 422, "does not begin like a TIFF"),
        (image(dtype=np.int32), 422, "must have 8 or 16 bits"),
        *((image(form=form)[:-2000], 422, "is damaged") for form in ("tiff", "png", "jpeg")),
    ]
    for data, code, words in cases:
        response = put_tile(client, data)
        assert (response.status_code, words in response.text) == (code, True), response.text
    response = client.put(f"/1/tiles/{sha(png)}/a.png", content=image(1, "png"))
    assert (response.status_code, "checksum" in response.text) == (400, True)
    assert not files(scope)


def test_a_tile_is_synced_before_it_has_its_name(scope, client, monkeypatch):
    data, synced, real = image(), {}, os.fsync
    target = scope.inbox.root / f"1/{sha(data)}/a.tif"

    def fsync(descriptor):
        synced[os.fstat(descriptor).st_ino] = target.exists()
        real(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    assert put_tile(client, data).status_code == 204
    paths = target, scales_path(target), target.parent, target.parent.parent
    assert [synced[path.stat().st_ino] for path in paths] == [False, False, True, False]


@pytest.mark.parametrize(
    ("form", "dtype"),
    [("tiff", np.uint8), ("tiff", np.uint16), ("png", np.uint16), ("jpeg", np.uint8)],
)
def test_stitching_reads_the_stored_half_and_gets_the_same(scope, client, form, dtype, monkeypatch):
    data, size = image(0, form, (603, 1101), dtype), np.array([1101, 603])
    put_tile(client, data)
    stored, plain = scope.inbox.root / f"1/{sha(data)}/a.tif", scope.write("a.tif", data)
    expected = read_pixels(to_url(plain), size, 2)
    assert stored.read_bytes() == data
    with tifffile.TiffFile(scales_path(stored)) as file:
        scales = [page.asarray() for page in file.pages]
    assert [scale.shape[1] for scale in scales[1:]] == [275, 137]
    means = scales[1][:150, :274].reshape(75, 2, 137, 2).mean((1, 3))
    assert np.abs(scales[2] - means).max() <= 0.5

    sums = checksum(Tile("", 1, to_url(plain), None))
    with monkeypatch.context() as patch:
        patch.delattr("wiremill.volumes.store.Store.get")  # so the tile itself cannot be read
        np.testing.assert_array_equal(read_pixels(to_url(stored), size, 2), expected, strict=True)
        assert checksum(Tile("", 1, to_url(stored), None)) == sums

    whole = scales_path(stored).read_bytes()
    for cut in (6, 5000):
        scales_path(stored).write_bytes(whole[:cut])
        np.testing.assert_array_equal(read_pixels(to_url(stored), size, 2), expected)
    scales_path(stored).write_bytes(whole)
    stored.write_bytes(image(1, form, (603, 1101), dtype))
    assert (read_pixels(to_url(stored), size, 2) != expected).any()


def test_a_list_that_would_stop_the_run_is_refused(scope, client):
    deep, url = image(dtype=np.uint16), f"{sha(image())}/a.tif"
    put_tile(client, image()), put_tile(client, deep, z=2)
    flat = {"className": "AffineModel2D", "dataString": "0 0 0 0 0 0"}
    assert put_take(client, url).json()["state"] == "checking"
    cases = {
        "has not been sent": put_take(client, url, z=3),
        "must be SHA256/NAME": put_take(client, f"../1/{url}", z=3),
        "cannot be named": put_take(client, f"{sha(deep)}/../../1/{url}", z=2),
        "is 128 x 96, but listed as 64 x 96": put_take(client, url, take="u", width=64),
        "has no place": put_take(client, url, take="u", transforms=flat),
        "not Render's tile specs": put_take(client, url, take="u", layout=None),
        "uint16, but those of section 1 hold uint8": put_take(client, f"{sha(deep)}/a.tif", z=2),
        "imaged: Input should be": put_take(client, url, take="u", imaged="noon"),
        "path.z": put_take(client, url, z=-1),
        "Invalid JSON": client.put("/1/takes/u", content=b"{"),
    }
    for words, response in cases.items():
        assert (response.status_code, words in response.text) == (422, True), response.text
    assert scope.listed() == {1: [image()]}


def test_the_later_imaging_counts_whichever_arrives_first(scope, client):
    for take, imaged, state in (("b", 2, "checking"), ("a", 1, "replaced"), ("c", 3, "checking")):
        put_tile(client, data := image(imaged))
        assert (
            put_take(client, f"{sha(data)}/a.tif", 1, take, imaged, take).json()["state"] == state
        )
        assert scope.listed() == {1: [image(max(imaged, 2))]}
    assert scope.stored() == {image(1), image(2), image(3)}
    assert client.get("/1/takes/b").json()["state"] == "replaced"
    assert list(scope.inbox.due()) == [(1, "c")]


def test_files_of_others_and_of_later_releases_are_left_alone(scope, client):
    put_tile(client, image())
    url, listed = f"{sha(image())}/a.tif", scope.inbox.root / "1.json"
    later = json.dumps({"format": "wiremill-upload", "format_version": 2})
    for path, text in ((listed.with_suffix(".csv"), "path,x,y"), (listed, "[]"), (listed, later)):
        path.write_text(text)
        response = put_take(client, url)
        assert (response.status_code, path.name in response.text) == (503, True)
        assert path.read_text() == text
        if text == later:
            with pytest.raises(WiremillError, match="newer wiremill"):
                scope.listed()
        path.unlink()


def test_a_spec_that_cannot_take_uploads_is_named(scope, client, monkeypatch):
    inputs = {"tiles": "tiles.csv", "resolution": [4, 4, 40]}
    write_spec(scope.spec, output="run", inputs=inputs, stitch={})
    assert "inputs.tiles must be a folder" in put_tile(client, image()).text
    monkeypatch.delenv(protocol.SPEC)
    assert "WIREMILL_UPLOAD_SPEC is at fault" in put_tile(client, image()).text
