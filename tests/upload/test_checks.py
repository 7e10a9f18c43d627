"""What the microscope hears back, and what a run makes of uploaded tiles."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from tests.helpers import run, run_plan
from wiremill.operators.arrivals import AwaitSections
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.upload import checks
from wiremill.upload.inbox import read_stitching_spec
from wiremill.volumes.store import Store, to_url


@pytest.fixture
def check(scope, monkeypatch):
    """Sends and checks all that is there; returns what a sender that starts anew finds amiss."""
    monkeypatch.setattr(checks, "run_locally", run_plan)  # without a pool's processes

    def check():
        scope.wait()
        checks.check_due(read_stitching_spec(scope.spec))
        scope.restart()
        return scope.wait()

    return check


def test_a_section_that_fails_holds_up_no_other_and_can_be_imaged_again(scope, check, tissue):
    def acquire(z, pixels):
        tiles = cut_tiles(pixels, z, 2, 0.3, 2, np.random.default_rng(0))
        store_tiles(tiles, Store(to_url(scope.folder / str(z))))

    acquire(1, np.full((176, 168), 90)), acquire(2, tissue.image[2]), acquire(5000, tissue.image[3])
    scope.wait()
    next(scope.inbox.root.glob("2/*/s2_r0_c0.tif")).write_bytes(b"rotten")
    assert sorted(check()) == [
        "section 1 FAILED its check, and should be imaged again",
        "section 2 stored, but COULD NOT BE CHECKED",
    ]
    for words in ("; it is blank", "s2_r0_c0.tif is damaged", "section 5000: passed its check"):
        assert scope.has_said(words), scope.said
    acquire(1, tissue.image[1]), acquire(2, tissue.image[4])
    assert check() == []


def test_the_microscope_hears_while_the_spec_cannot_run(scope):
    def heard_after_a_look():
        task = SimpleNamespace(xcom_push=lambda key, value: None)
        AwaitSections(task_id="wait").poke({"ti": task, "params": {"spec": str(scope.spec)}})
        scope.said.clear(), scope.restart(), scope.wait()
        return [line for line in scope.said if "COULD NOT RUN" in line]

    scope.section(1), scope.section(300)
    assert not heard_after_a_look()  # the look found an empty folder, which is no fault
    assert "has gaps of hundreds" in heard_after_a_look()[0]
    scope.section(2), scope.wait()
    assert not heard_after_a_look()


def test_the_fafb_tiles_give_the_montage_that_they_give_from_disk(scope, data, tmp_path):
    """Six of them, with tissue; `benchmarks.upload_recovery` has all, and kills both ends."""
    lines = (data / "fafb_tiles/layout_acquire.txt").read_text().splitlines(keepends=True)
    ends = [f"{column:03}{row:03}.4.0.jpg" for column in (8, 9, 10) for row in (9, 10)]
    lines = [line for line in lines if line.strip().endswith(tuple(ends))]
    for line in lines:
        name = line.strip().rpartition("/")[2]
        shutil.copyfile(data / "fafb_tiles/images_LC" / name, scope.folder / name)
    listed = scope.write("layout.txt", "".join(lines))
    scope.wait()

    def montage(tiles, output):
        inputs = {"tiles": str(tiles), "resolution": [4, 4, 40]}
        run(output, inputs=inputs, stitch={"render": False})
        record = json.loads((output / "montages/4.tiles.json").read_text())
        places = [(spec["tileId"], spec["transforms"]) for spec in record["tileSpecs"]]
        return places, record["brightness"], (output / "montages/4.thumbnail").read_bytes()

    uploaded = montage(scope.inbox.root, tmp_path / "uploaded")
    assert len(uploaded[0]) == 6
    assert uploaded == montage(listed, tmp_path / "from disk")
