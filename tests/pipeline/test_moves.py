"""Moving, renaming or copying a project changes nothing, and changing its data still does."""

import os
import shutil

import numpy as np
import pytest
import tifffile

from tests.formats.projects import plan_from, unpack
from tests.helpers import invoke, make_layer, read, run_plan, smooth_affinities, stages_of
from tests.helpers import write_spec as write
from wiremill.engine.folder.moves import Move
from wiremill.errors import WiremillError


def renamed(project):
    return project.rename(project.with_name(f"{project.name} 2"))


def copied(project):
    copy = project.with_name(f"{project.name} copy")
    return shutil.copytree(project, copy, copy_function=shutil.copyfile)


@pytest.fixture(scope="module")
def stitched(tmp_path_factory):
    project = unpack(tmp_path_factory.mktemp("stitched")) / "tiles"
    inputs = {"tiles": "pair/tiles.csv", "resolution": [12, 12, 30]}
    settings = {"lens": "lens/tiles.csv", "render": False}
    write(project / "spec.json", output="run", inputs=inputs, stitch=settings, report=False)
    assert stages_of(run_plan(plan_from(project / "spec.json"))) == ["lens", "montage"]
    return project


@pytest.fixture
def project(stitched, tmp_path):
    return shutil.copytree(stitched, tmp_path / "project")


@pytest.mark.parametrize("move", [renamed, copied])
def test_tiles_are_recognised_and_read_from_their_new_place(project, move):
    moved = move(project)
    shutil.rmtree(project, ignore_errors=True)
    plan = plan_from(moved / "spec.json")
    assert plan.is_done()
    assert not any("taken for copies" in note for note in plan.notes)
    assert stages_of(run_plan(plan_from(moved / "spec.json", "stitch.render=true"))) == ["stitched"]
    assert read(moved / "run/stitched").any()
    assert plan_from(move(moved) / "spec.json").is_done()


def test_tiles_that_come_back_from_a_backup_are_recognised(project):
    for tile in project.glob("*/*.tif"):
        os.utime(tile, (0, 0))
    assert plan_from(project / "spec.json").is_done()


@pytest.mark.parametrize(
    ("tile", "key"), [("pair/1.tif", "inputs.tiles"), ("lens/4.tif", "stitch.lens")]
)
def test_one_changed_pixel_in_a_copy_is_noticed(project, tile, key):
    copy = copied(project)
    tifffile.memmap(copy / tile)[80, 80] ^= 1
    with pytest.raises(WiremillError, match=f"{key} has changed"):
        plan_from(copy / "spec.json")


def test_tiles_that_swap_places_in_the_list_are_noticed(project):
    listed = project / "pair/tiles.csv"
    text = listed.read_text()
    listed.write_text(text.replace("0.tif", "@").replace("1.tif", "0.tif").replace("@", "1.tif"))
    with pytest.raises(WiremillError, match=r"inputs\.tiles has changed"):
        plan_from(project / "spec.json")


def foreign(path, seed=0):
    make_layer(path, smooth_affinities(np.random.default_rng(seed), (6, 30, 30)))
    (path / "provenance").unlink()


def segment(project, **keys):
    keys = {"output": "run", "inputs": {"affinities": "edges"}, "report": False} | keys
    return write(project / "spec.json", segment={"min_size": 9, "dust_size": 9}, **keys)


@pytest.mark.parametrize("move", [renamed, copied])
def test_another_tools_layer_and_copies_move_along(tmp_path, move):
    foreign(tmp_path / "project/edges")
    run_plan(plan_from(segment(tmp_path / "project", copies={"segmentation": "shared"})))
    moved = move(tmp_path / "project")
    assert run_plan(plan_from(moved / "spec.json")) == []
    moved = move(moved)
    changed = plan_from(moved / "spec.json", "segment.threshold=0.9", redo=["segment"])
    assert stages_of(run_plan(changed)) == ["agglomeration", "copies"]
    np.testing.assert_array_equal(read(moved / "shared"), read(moved / "run/segmentation"))
    foreign(moved / "edges", seed=1)
    with pytest.raises(WiremillError, match=r"inputs\.affinities has other voxels"):
        plan_from(moved / "spec.json")


def test_a_project_moves_while_its_output_stays(tmp_path):
    foreign(tmp_path / "project/edges")
    run_plan(plan_from(segment(tmp_path / "project", output=tmp_path / "scratch")))
    assert plan_from(renamed(tmp_path / "project") / "spec.json").is_done()


def test_a_duplicate_never_overwrites_the_originals_copy(tmp_path):
    foreign(tmp_path / "project/edges")
    run_plan(plan_from(segment(tmp_path / "project", copies={"segmentation": tmp_path / "shared"})))
    spec = copied(tmp_path / "project") / "spec.json"
    assert run_plan(plan_from(spec)) == []
    with pytest.raises(WiremillError, match="holds files that this run did not copy there"):
        invoke("check", spec, "--set=segment.threshold=0.9", "--redo=segment")


@pytest.mark.parametrize(
    ("now", "followed"),
    [("file:///b/p/run", "file:///b/p/image"), ("gs://lab/p/run", "gs://lab/p/image")],
)
def test_only_what_shared_the_folders_storage_can_follow_it(now, followed):
    move = Move("file:///a/p/run", now)
    assert move.follow("file:///a/p/image") == followed
    assert move.follow("s3://data/image") == "s3://data/image"
