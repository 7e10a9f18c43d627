import shutil

import pytest

from wiremill.errors import WiremillError
from wiremill.volumes.authorship import ForeignFileError, is_as_written, replacing
from wiremill.volumes.store import Store, to_url


@pytest.fixture(params=["disk", "bucket"])
def dest(request, tmp_path):
    if request.param == "disk":
        return Store(to_url(tmp_path / "out"))
    request.getfixturevalue("gcs")
    return Store(f"gs://lab/authorship/{tmp_path.name}")


def write(dest, files, author="csv", **options):
    with replacing(dest, author, **options) as draft:
        for name, data in files.items():
            draft.put(name, data)


def held(dest):
    return {name: dest.get(name) for name in dest.names() if not name.startswith(".wiremill-csv")}


def test_a_result_replaces_the_last_one_and_nothing_else(dest):
    dest.put("parts/notes", b"mine")
    write(dest, {"a": b"1", "parts/0": b"1", "parts/1": b"1"})
    write(dest, {"a": b"2", "parts/0": b"1"})
    assert held(dest) == {"a": b"2", "parts/0": b"1", "parts/notes": b"mine"}
    dest.put("parts/1", b"1")  # a person's now, though the command once wrote the same
    write(dest, {"a": b"2"})
    assert held(dest) == {"a": b"2", "parts/1": b"1", "parts/notes": b"mine"}


@pytest.mark.parametrize(
    ("name", "problem"),
    [("a", "has changed"), ("stale", "has changed"), ("new", "is in the way"), ("part", "is in")],
)
def test_a_refusal_names_the_file_and_touches_nothing(name, problem, tmp_path):
    dest = Store(to_url(tmp_path))
    write(dest, {"a": b"1", "b": b"1", "stale": b"1"})
    dest.put(name, b"mine")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(ForeignFileError, match=f"/{name} {problem}"):
        write(dest, {"a": b"2", "b": b"2", "new": b"2"}, outdates=["part"])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_file_without_a_record_is_taken_over_only_if_it_has_the_new_content(dest):
    dest.put("a", b"1")
    with pytest.raises(ForeignFileError):
        write(dest, {"a": b"2"})
    write(dest, {"a": b"1"})
    assert is_as_written(dest, "csv", "a") and not is_as_written(dest, "cave", "a")
    write(dest, {"a": b"2"})
    with pytest.raises(ForeignFileError):
        write(dest, {"a": b"3"}, "cave")
    assert held(dest) == {"a": b"2"}


def test_an_addition_keeps_earlier_files_changed_or_not(tmp_path):
    dest = Store(to_url(tmp_path))
    write(dest, {"1": b"a", "1.csv": b"a", "2": b"a", "3": b"a"}, adds=True)
    dest.put("2", b"mine")
    write(dest, {"1": b"b"}, adds=True, outdates=["1.csv"])
    write(dest, {"3": b"b"}, adds=True)
    assert held(dest) == {"1": b"b", "2": b"mine", "3": b"b"}


def test_folders_and_links_are_in_the_way(tmp_path):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").write_text("mine")
    (tmp_path / "link").symlink_to("unmounted")
    for name in ("folder", "file/0", "link"):
        with pytest.raises(ForeignFileError, match=f"{name} is in the way"):
            write(Store(to_url(tmp_path)), {name: b"1"})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "folder", "link"]


def test_a_change_during_the_work_is_kept(tmp_path):
    write(dest := Store(to_url(tmp_path)), {"a": b"1"})
    with pytest.raises(ForeignFileError), replacing(dest, "csv") as draft:
        draft.put("a", b"2")
        dest.put("a", b"mine")
    assert held(dest) == {"a": b"mine"}


def test_a_command_that_stopped_halfway_can_be_repeated(tmp_path, monkeypatch):
    write(dest := Store(to_url(tmp_path)), {"a": b"1", "b": b"1", "stale": b"1"})
    moves = iter([shutil.move])
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(shutil, "move", lambda *paths: next(moves, None)(*paths))
        write(dest, {"a": b"2", "b": b"2"})
    assert sorted(held(dest).values()) == [b"1", b"1", b"2"]
    write(dest, {"a": b"3", "b": b"3"})
    assert held(dest) == {"a": b"3", "b": b"3"}


@pytest.mark.parametrize(("text", "cause"), [("[]", "damaged"), ('{"format_version": 2}', "newer")])
def test_an_unusable_record_is_named(text, cause, tmp_path):
    (tmp_path / ".wiremill-csv.json").write_text(text)
    with pytest.raises(WiremillError, match=cause):
        write(Store(to_url(tmp_path)), {"a": b"1"})
