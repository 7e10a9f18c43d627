"""A store on a file system that does what NFS may do, by nfs(5), rename(2) and open(2)."""

import errno
import os
from pathlib import Path

import pytest

from wiremill.engine.lease import Lease
from wiremill.volumes import shared_disks
from wiremill.volumes.store import Store, to_url


@pytest.fixture
def store(tmp_path, monkeypatch):
    mounts = {Path("/"): "ext4", tmp_path / "nfs": "nfs4", tmp_path / "nfs/local": "tmpfs"}
    monkeypatch.setattr(shared_disks, "_mounts", lambda: mounts)
    (tmp_path / "nfs").mkdir()
    return Store(to_url(tmp_path / "nfs"))


def fail(code, times, real):
    left = [times]

    def failing(*arguments, **options):
        left[0] -= 1
        if left[0] >= 0:
            raise OSError(code, os.strerror(code))
        return real(*arguments, **options)

    return failing


def test_the_nearest_mount_counts_and_links_are_followed(store, tmp_path):
    (tmp_path / "link").symlink_to(store.path)
    places = "nfs/new/run", "link/run", "nfs/local/run", "nfs2"
    assert [shared_disks.is_shared(tmp_path / place) for place in places] == [1, 1, 0, 0]


@pytest.mark.parametrize("look", [lambda s: s.get("a/b/0"), lambda s: [*(s / "a/b").names()]])
def test_what_another_machine_made_shows_once_its_folders_are_opened(store, monkeypatch, look):
    unseen, real = {store.path: "a", store.path / "a": "b"}, os.open

    def opening(path, *more, **options):
        if name := unseen.pop(Path(path), None):
            (path / name).mkdir()
            if name == "b":
                (path / "b/0").write_bytes(b"done")
        return real(path, *more, **options)

    monkeypatch.setattr(os, "open", opening)
    assert look(store) in (b"done", ["0"])
    assert store.get("a/c/0") is None


def test_a_file_that_is_replaced_while_it_is_read_is_read_again(store, monkeypatch):
    store.put("run.json", b"new")
    monkeypatch.setattr(Path, "open", fail(errno.ESTALE, 2, Path.open))
    assert store.get("run.json") == b"new"
    monkeypatch.setattr(Path, "open", fail(errno.ESTALE, 99, Path.open))
    with pytest.raises(OSError, match="Stale"):
        store.get("run.json")


def test_data_reaches_the_server_before_it_has_its_name(store, tmp_path, monkeypatch):
    flushed = []
    monkeypatch.setattr(os, "fsync", lambda file: flushed.append([*store.names()]))
    Store(to_url(tmp_path)).put("on a local disk", b"1")
    store.put("chunk", b"1")
    assert flushed == [[]]


def test_a_durable_file_is_flushed_before_it_has_its_name_and_its_folders_too(
    tmp_path, monkeypatch
):
    flushed, store = [], Store(to_url(tmp_path))

    def fsync(descriptor):
        flushed.append((os.fstat(descriptor).st_ino, [*store.names()]))

    monkeypatch.setattr(os, "fsync", fsync)
    store.put_json("run/run.json", {}, durable=True)
    top, file, folder = ((tmp_path / name).stat().st_ino for name in ("", "run/run.json", "run"))
    assert flushed == [(top, []), (file, []), (folder, ["run/run.json"])]


def test_a_rename_that_was_sent_twice_is_no_error(store, monkeypatch):
    real = Path.replace
    monkeypatch.setattr(Path, "replace", lambda *paths: (real(*paths), real(*paths)))
    store.put("chunk", b"1")
    assert store.get("chunk") == b"1"


def test_a_failed_listing_does_not_pass_for_a_free_lease(store, monkeypatch):
    assert Lease(store, "first").take() is None
    monkeypatch.setattr(os, "scandir", fail(errno.EIO, 1, os.scandir))
    with pytest.raises(OSError, match="Input/output"):
        Lease(store, "second").take()


def test_a_deleted_file_that_is_still_open_is_no_claim_and_stops_no_deletion(store, monkeypatch):
    old, real = Lease(store / "leases", "old"), os.unlink
    old.take()
    (store.path / "leases" / old.name).rename(store.path / "leases/.nfs0001")
    assert Lease(store / "leases", "new").take() is None

    def unlink(path, **options):
        (fail(errno.EBUSY, 1, real) if ".nfs" in os.fspath(path) else real)(path, **options)

    monkeypatch.setattr(os, "unlink", unlink)
    monkeypatch.setattr(shared_disks, "_TRIES", 1)
    store.delete("leases")
    assert os.listdir(store.path / "leases") == [".nfs0001"]
    assert not store.exists("leases")
