"""The table of cells agrees with the proofreading page, before and after `edit`."""

import numpy as np
import pytest

import wiremill
from tests.helpers import invoke, make_layer, read, rows, run_plan, stages_of
from tests.proofreading.desk import CORNER, SHAPE, Desk, blobs
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.pipeline.planning import plan_from_keys
from wiremill.proofreading import cell_marks
from wiremill.volumes.store import to_url


def statuses(output):
    return {cell: own for cell, own in rows(output / "cells.parquet", "id", "status") if own}


def replanned(output, /, opened=False, **keys):
    return plan_from_keys(RunFolder.at(to_url(output)).spec() | keys, opened)


def test_a_status_holds_only_for_the_cell_that_was_judged(tmp_path, monkeypatch):
    output = blobs(tmp_path, cells={})
    desk, cells = Desk(output), read(output / "segmentation")
    a, b, c, d, e, f, g = np.unique(cells[cells > 0])[:7].tolist()

    def mark(cell, value):
        desk("mark", cells=[str(cell)], mark="status", value=value)

    def merge(*pair):
        red, blue = (desk.points(cells == own)[:1] for own in pair)
        desk("merge", red=red, blue=blue)

    merge(a, b)
    assert not run_plan(replanned(output))
    mark(a, "finished")
    mark(c, "started")
    mark(c, "stuck")
    mark(d, "finished")
    merge(d, e)
    mark(f, "finished")
    desk("undo")
    assert stages_of(run_plan(first := replanned(output))) == ["cells"]
    assert statuses(output) == {a: "outdated", c: "stuck", d: "outdated"}

    mark(g, "started")
    replanned(output, opened=True).check_unchanged()
    assert replanned(output).stages[-1].fingerprint != first.stages[-1].fingerprint

    monkeypatch.setattr(
        "wiremill.cli.runs.run_spec",
        lambda spec, *_, **__: run_plan(plan_from_keys(spec.resolved())),
    )
    invoke("edit", output, desk.journal, tmp_path / "edited")
    shown = cell_marks.statuses(desk.work)
    expected = {
        cell: "outdated" if own.outdated else own.entry.value for cell, own in shown.items()
    }
    assert statuses(tmp_path / "edited") == expected
    assert expected == {a: "finished", c: "stuck", d: "outdated", g: "started"}


def test_an_edited_run_has_the_classes_and_somata_of_the_first(tmp_path):
    output = blobs(tmp_path)
    cells = read(output / "segmentation")
    a, b = np.unique(cells[cells > 0])[:2].tolist()
    desk = Desk(output)
    (tmp_path / "somata.csv").write_text("x,y,z\n{},{},{}".format(*desk.points(cells == b)[0]))
    semantic = make_layer(tmp_path / "semantic", np.full(SHAPE, 2, np.uint8), CORNER)
    given = RunFolder.at(to_url(output)).spec()["inputs"]
    given |= {"semantic": semantic, "somata": str(tmp_path / "somata.csv")}
    run_plan(replanned(tmp_path / "run", output=str(tmp_path / "first"), inputs=given))
    (tmp_path / "edits.csv").write_text(f"action,a,b\nmerge,{a},{b}")
    edit = {"run": str(tmp_path / "first"), "file": str(tmp_path / "edits.csv")}
    keys = {"output": str(tmp_path / "edited"), "edit": edit, "report": False}
    keys |= {"skeletons": {}, "cells": {}}
    run_plan(plan_from_keys(keys))
    table = wiremill.Connectome(tmp_path / "edited").cells().to_pylist()
    assert [row["id"] for row in table if row["somata"]] == [a]
    assert max(row["axon_cable_nm"] or 0 for row in table) > 0

    make_layer(tmp_path / "semantic", np.full(SHAPE, 3, np.uint8), CORNER)
    with pytest.raises(WiremillError, match=r"inputs\.semantic of .* has gone or changed"):
        plan_from_keys(keys | {"redo": ["cells"]})
