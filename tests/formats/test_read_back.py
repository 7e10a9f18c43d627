"""Today's code answers about a moved archive what the release that made it answered."""

import json
import os
from pathlib import Path

import pytest

from tests.formats.answers import ask
from tests.formats.projects import unpack
from tests.helpers import invoke
from wiremill.errors import WiremillError

ANSWERS = {
    version: json.loads(Path(__file__).with_name(f"answers_{version}.json").read_text())
    for version in (1, 3)
}
RENEWED = ("run.json", ".wiremill", "report.html", "segment_properties")
# e7e4dd2 answered from results that a later spec had left behind: synapses of cells that are gone,
# and an alignment that no longer lies under the results. That was wrong, so it is now refused. The
# files themselves must still be there, which the questions "layers" and "tables" show.
REFUSED = {
    (1, "image/mixed", question): "goes with another segmentation"
    for question in ("query", "python", "export csv", "export matrix", "export cave")
} | {(1, "image/unaligned", "transform"): "goes with another image"}
RUN_AGAIN = [(1, "image/finished"), (1, "tiles/finished")]
RUN_AGAIN += [(3, "image/finished"), (3, "image/proofread"), (3, "tiles/finished")]


def moved(folder, version):
    """The projects in another place, where each file has today's date."""
    projects = unpack(folder / "A lab's disk", version)
    for path in projects.rglob("*"):
        os.utime(path)
    return projects


def part_like(today, recorded):
    """Without the keys that are new: a table may gain a column, and an export a file."""
    if isinstance(today, dict) and isinstance(recorded, dict):
        return {key: part_like(today[key], recorded[key]) for key in recorded if key in today}
    if isinstance(today, list) and isinstance(recorded, list) and len(today) == len(recorded):
        return list(map(part_like, today, recorded))
    return today


def check_answers(projects, version, name, scratch):
    for question, recorded in ANSWERS[version][name].items():
        if reason := REFUSED.get((version, name, question)):
            with pytest.raises(WiremillError, match=reason):
                ask(question, projects / name, scratch)
        else:
            today = ask(question, projects / name, scratch)
            assert part_like(today, recorded) == recorded, question


def stored(projects):
    """The bytes and the date of every file that a run with nothing to do must leave alone."""
    files = {path.relative_to(projects): path for path in projects.rglob("*") if path.is_file()}
    return {
        name.as_posix(): (path.read_bytes(), path.stat().st_mtime_ns)
        for name, path in files.items()
        if not set(name.parts) & set(RENEWED)
    }


@pytest.fixture(scope="module")
def archives(tmp_path_factory):
    return {version: moved(tmp_path_factory.mktemp("archive"), version) for version in ANSWERS}


@pytest.mark.parametrize(("version", "name"), [(v, name) for v in ANSWERS for name in ANSWERS[v]])
def test_a_moved_run_gives_the_answers_of_its_release(archives, version, name, tmp_path):
    check_answers(archives[version], version, name, tmp_path)


@pytest.mark.parametrize(("version", "name"), RUN_AGAIN)
def test_running_it_again_changes_no_file_and_no_answer(version, name, tmp_path):
    projects = moved(tmp_path, version)
    before = stored(projects)
    invoke("run", projects / f"{name}.json", "--engine=local", "--workers=1")
    after = stored(projects)
    assert [file for file in before | after if before.get(file) != after.get(file)] == []
    check_answers(projects, version, name, tmp_path)
