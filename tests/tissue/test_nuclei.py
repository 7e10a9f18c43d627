"""Nuclei become somata, which keep cells apart; and classes become masks."""

import shutil

import numpy as np
import pytest
from scipy import ndimage

from tests.helpers import make_layer, plan_of, read, rows, run, stages_of
from tests.tissue.drawn import COARSE, ball, somata
from wiremill.analysis.somata import read_somata
from wiremill.engine import gather
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.pipeline.reuse import Reuse
from wiremill.proofreading.origin import Origin
from wiremill.tissue import nuclei, nuclei_stage
from wiremill.volumes.store import to_url

FINE, SHAPE = (400.0, 200.0, 200.0), (12, 24, 64)


def find(folder, nuclei, **keys):
    layer = make_layer(folder / "classes", 1 + nuclei.astype("u1"), resolution=COARSE)
    run(folder / "run", inputs={"tissue": layer}, tissue={"somata": True, **keys})
    return somata(folder / "run")


def test_nuclei_are_those_of_the_whole_array_in_any_chunks(tmp_path, monkeypatch):
    monkeypatch.setattr(gather, "FAN_IN", 4)
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=(24, 50, 50)), 2)
    nuclei = field > 1.5 * field.std()
    labels, _ = ndimage.label(nuclei, np.ones((3, 3, 3)))
    sizes = np.bincount(labels.ravel())
    assert (sizes * 0.064 < 3).any()
    labels[sizes[labels] * 0.064 < 3] = 0

    listed = find(tmp_path / "a", nuclei, min_nucleus=3)
    assert listed == find(tmp_path / "b", nuclei, min_nucleus=3, chunk_size=[17, 19, 9])
    found = read(tmp_path / "b/run/nuclei")
    pairs = np.unique([found.ravel().astype(int), labels.ravel()], axis=1)
    assert pairs.shape[1] == len(np.unique(labels)) == len(np.unique(found)) > 8
    assert all(found[row["at"]] == int(row["nucleus"]) for row in listed)
    total = sum(float(row["volume_um3"]) for row in listed)
    assert total == pytest.approx(np.count_nonzero(labels) * 0.064, abs=0.2)


def test_doubtful_nuclei_are_marked_and_none_gets_two_points(tmp_path):
    shape = (24, 24, 150)
    cut, hollow = ball(shape, (12, 12, 12), 8), ball(shape, (12, 12, 32), 8)
    cut[11:13], hollow[11:14, 11:14, 31:34] = False, False
    neighbour = ball(shape, (12, 12, 48), 6)  # one voxel from the hollow one
    touching = ball(shape, (12, 12, 66), 6) | ball(shape, (12, 12, 78), 6)
    bent = ball(shape, (12, 12, 98), 9) & ~ball(shape, (12, 16, 98), 7)
    large, outermost = ball(shape, (12, 12, 122), 10), ball(shape, (12, 12, 147), 7)
    shapes = [cut, hollow, neighbour, touching, bent, large, outermost]
    listed = find(tmp_path, np.any(shapes, 0), max_nucleus=200)
    doubts = [[row["doubts"] for row in listed if own[row["at"]]] for own in shapes]
    assert doubts == [["pieces"], [""], [""], ["waisted"], ["waisted"], ["large"], ["face"]]
    assert len(listed) == len(shapes)


def test_a_cut_near_an_end_makes_no_second_soma_but_a_neighbour_stays_one(tmp_path):
    z, y, x = np.indices((56, 24, 50))
    cut = ((z - 18) / 15) ** 2 + ((y - 12) / 10) ** 2 + ((x - 12) / 10) ** 2 <= 1
    cut[27] = False
    stacked = [ball(z.shape, (depth, 12, 37), 9) for depth in (12, 33)]
    listed = find(tmp_path, np.any([cut, *stacked], 0))
    doubts = [[row["doubts"] for row in listed if own[row["at"]]] for own in (cut, *stacked)]
    assert doubts == [["pieces"], [""], [""]]


def test_a_long_thin_object_gets_a_point_within_it_and_a_doubt(tmp_path, monkeypatch):
    monkeypatch.setattr(nuclei_stage, "_WINDOW", 20)
    monkeypatch.setattr(nuclei, "_MOST_SAMPLED", 100)
    thread = np.zeros((32, 32, 32), bool)
    thread[np.arange(1, 29), np.arange(2, 30), np.arange(3, 31)] = True
    (row,) = find(tmp_path, thread, min_nucleus=1)
    assert thread[row["at"]] and row["doubts"] == "long"


@pytest.fixture
def keys(tmp_path):
    """Two cells with a weak membrane between them, a nucleus in each, and a vessel in one."""
    affinities = np.full((3, *SHAPE), 255, np.uint8)
    affinities[0, ..., 32] = 150
    classes = np.ones((12, 12, 32), np.uint8)
    classes[ball(classes.shape, (6, 6, 7), 4) | ball(classes.shape, (6, 6, 22), 4)] = 2
    classes[:, :2, 28:], classes[:, 10:, :2] = 4, 3
    inputs = {"affinities": make_layer(tmp_path / "affinities", affinities, (3, 10, -20), FINE)}
    inputs["tissue"] = make_layer(tmp_path / "classes", classes, (3, 5, -10), COARSE)
    return {"inputs": inputs, "segment": {}, "cells": {}}


def test_nuclei_keep_cells_apart_until_a_corrected_list_replaces_them(tmp_path, keys, monkeypatch):
    output, keys["tissue"] = tmp_path / "run", {"somata": True}
    run(output, **keys)
    assert [row["at"] for row in somata(output)] == [(9, 23, -5), (9, 23, 25)]
    assert rows(output / "rejected_merges.parquet", "reason") == [("somata",)]
    assert rows(output / "cells.parquet", "somata", "soma_x") == [(1, -5), (1, 25)]
    assert run(output, **keys) == []

    a, b = np.unique(read(output / "segmentation")).tolist()
    (tmp_path / "edits.csv").write_text(f"action,a,b\nmerge,{a},{b}")
    edit = {"run": str(output), "file": str(tmp_path / "edits.csv")}
    run(tmp_path / "edited", edit=edit, cells={})
    assert rows(tmp_path / "edited/cells.parquet", "somata") == [(2,)]
    for folder in (output, tmp_path / "edited"):
        places = read_somata(to_url(folder)).points
        assert places.tolist() == [[-1000, 4600, 3600], [5000, 4600, 3600]]

    own = {"segmentation": str(output / "segmentation")}
    run(output, inputs=own, cells={"max_spine": 1}, redo=["cells"])
    assert run(tmp_path / "edited", edit=edit, cells={}) == []

    listed = output / "somata.csv"
    listed.write_text("\n".join(listed.read_text().splitlines()[:2]))
    with pytest.raises(WiremillError, match="has been edited; move it"):
        plan_of(output, **keys)
    with monkeypatch.context() as patch, pytest.raises(WiremillError, match="has been edited"):
        patch.setattr(Reuse, "replaced", ["nuclei"])  # as by another alignment
        plan_of(output, inputs=keys["inputs"], segment={}, redo=["all"])
    keys["inputs"]["somata"] = str(shutil.move(listed, tmp_path / "corrected.csv"))
    assert "watershed" not in stages_of(run(output, **keys, redo=["segment"]))
    assert rows(output / "cells.parquet", "somata") == [(1,)]


def test_pyramids_are_not_redone_for_tissue_classes(tmp_path, keys):
    output, keys["pyramids"] = tmp_path / "run", {}
    keys["inputs"] |= {
        "image": make_layer(tmp_path / "image", np.ones(SHAPE, "u1"), (3, 10, -20), FINE)
    }
    keys["inputs"]["somata"] = str(tmp_path / "somata.csv")
    (tmp_path / "somata.csv").write_text("x,y,z\n-5,23,9")
    run(output, **keys)
    assert stages_of(run(output, **keys, tissue={"somata": True})) == ["nuclei"]


def test_finding_no_nucleus_is_said(tmp_path, keys):
    output, keys["tissue"] = tmp_path / "run", {"somata": True, "min_nucleus": 100}
    run(output, **keys)
    assert rows(output / "cells.parquet", "somata") == [(0,)]
    assert "no nucleus was found" in plan_of(output, **keys).notes_on_results()[0]
    with pytest.raises(WiremillError, match="lists no somata"):
        read_somata(to_url(output))


def test_a_mask_of_classes_adds_to_the_given_one(tmp_path, keys):
    given, output = np.zeros(SHAPE, np.uint8), tmp_path / "run"
    given[5, 21, 31:36] = 1
    keys["inputs"]["output_mask"] = make_layer(tmp_path / "mask", given, (3, 10, -20), FINE)
    run(output, **keys, tissue={"mask": ["vessel"]})
    classes = read(tmp_path / "classes").repeat(2, 1).repeat(2, 2)
    np.testing.assert_array_equal(read(output / "segmentation") == 0, (classes == 4) | (given > 0))
    assert rows(output / "cells.parquet", "somata") == [(None,)]

    edges = Origin.of(RunFolder.at(to_url(output))).edges  # as proofreading sees them
    cut_off = ~edges.read(edges.affinities.box).any(0)
    np.testing.assert_array_equal(cut_off, (classes == 4) | (given > 0))

    run(output, **keys, tissue={"mask": ["myelin", "vessel"]}, redo=["tissue"])
    np.testing.assert_array_equal(read(output / "segmentation") == 0, (classes > 2) | (given > 0))
