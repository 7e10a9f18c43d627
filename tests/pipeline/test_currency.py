"""Results that an earlier spec left count only while they fit what the folder now holds."""

import shutil

import pytest

from tests.formats.projects import plan_from, unpack
from tests.helpers import invoke, make_layer, read, run, run_plan
from tests.review.viewer.client import viewer_client
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.review.overview import Overview
from wiremill.volumes.store import to_url

BOX = {"bbox": [16, 16, 0, 48, 48, 6]}


@pytest.fixture
def project(tmp_path):
    return unpack(tmp_path) / "image"


def overview(output):
    return Overview(RunFolder.at(to_url(output)))


def given(project, **names):
    return {"inputs": {role: str(project / name) for role, name in names.items()}}


def test_synapses_go_with_the_segmentation_that_they_were_found_on(project):
    output, first = project / "run", given(project, image="image", segmentation="truth") | BOX
    run(output, **first, synapses={})
    run(output, **first, skeletons={})  # it copies that segmentation in
    assert overview(output).has_synapses

    run(output, **given(project, segmentation="other"), skeletons={}, **BOX, redo=["skeletons"])
    run(output, **given(project, probability="objects"), components={}, **BOX)
    for command in (["query"], ["export", "--format=csv"]):
        with pytest.raises(WiremillError, match="goes with another segmentation than the folder"):
            invoke(*command, output)
    assert not overview(output).has_synapses
    assert "clefts" in overview(output).layers

    assert {own.partition("/")[0] for own in run(output, **first, skeletons={}, redo=["all"])} == {
        "census",
        "skeletons",
    }
    assert overview(output).has_synapses


def test_alignment_that_is_dropped_is_not_laid_under_new_affinities(project):
    output, keys = project / "run", given(project, image="image") | {"bbox": [0, 0, 0, 64, 64, 2]}
    (project / "points.csv").write_text("x,y,z\n5,5,1")
    run(output, **keys, align={"detect": False}, affinities={})
    assert overview(output).image == "aligned"

    run(output, **keys, align={"fine": False}, affinities={}, redo=["align"])
    assert list(overview(output).layers) == ["image", "aligned", "affinities", *MASKS]

    run(output, **keys | {"report": True}, affinities={}, redo=["affinities"])
    assert list(overview(output).layers) == ["image", "affinities"]
    assert "Alignment" not in (output / "report.html").read_text()
    with pytest.raises(WiremillError, match=r"alignment\.json goes with another image"):
        invoke("transform", output, project / "points.csv")

    run(output, **keys | given(project, image="run/aligned"), affinities={}, redo=["affinities"])
    assert overview(output).image == "aligned"
    assert invoke("transform", output, project / "points.csv").startswith("x,y,z")


MASKS = ["input_mask", "output_mask"]


def test_another_image_outdates_all_that_was_made_from_the_first(project):
    output = project / "finished"
    make_layer(project / "flipped", read(project / "image")[:, ::-1])
    run(output, **given(project, probability="objects"), components={})
    assert not RunFolder.at(to_url(output)).stale()
    run(output, **given(project, image="flipped"), semantic={}, **BOX)
    assert list(overview(output).layers) == ["image", "semantic", "components"]
    assert viewer_client(overview(output))("report.html").status_code == 404
    with pytest.raises(WiremillError, match="goes with another image"):
        invoke("edit", output, project / "edits.csv", project / "again")

    assert run_plan(plan_from(project / "finished.json")) == []
    assert "semantic" not in overview(output).layers
    assert "From" in invoke("query", output)


def test_an_input_that_has_changed_since_is_not_shown(project):
    image = read(project / "image")
    shutil.rmtree(project / "image")
    make_layer(project / "image", image[:, ::-1])
    run = overview(project / "flooded")
    assert list(run.layers) == ["supervoxels", "segmentation"]
    assert run.left_out == ["inputs.image has gone or changed since the run, and is not shown"]


def test_an_edited_run_shows_nothing_of_an_origin_that_has_changed(project):
    assert "supervoxels" in overview(project / "edited").layers
    own = given(project, affinities="finished/affinities")
    run(project / "finished", **own, segment={}, redo=["segment"])
    assert "supervoxels" not in overview(project / "edited").layers
    assert overview(project / "edited").has_synapses
