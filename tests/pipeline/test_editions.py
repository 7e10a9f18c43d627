"""A folder keeps its defaults and starters. Here the next edition is made up."""

import json
import shutil

import pytest

from tests.formats.projects import plan_from, unpack
from tests.helpers import invoke, write_spec
from wiremill.errors import WiremillError
from wiremill.nets import starters
from wiremill.nets.models import Model
from wiremill.pipeline.stages import plan_resolved

NEXT = starters.newest_edition() + 1


@pytest.fixture
def project(tmp_path, monkeypatch):
    project = unpack(tmp_path) / "image"
    (tmp_path / "starters").mkdir()
    shutil.copy(project / "model", tmp_path / "starters/affinities.safetensors")
    monkeypatch.setitem(starters.FOLDERS, NEXT, tmp_path / "starters")
    return project


def net(plan):
    return plan.stage("affinities").runner.model.digest


def test_a_folder_keeps_its_edition_and_a_new_one_gets_the_newest(project):
    spec = project / "finished.json"
    released, newest = Model.open("starter@1", "affinities"), Model.open("starter", "affinities")
    assert released.digest != newest.digest
    assert plan_from(spec).is_done()
    assert f"says what edition {NEXT} would redo" in invoke("check", spec)
    fresh = "output=new", "copies=null"
    assert net(plan_from(spec, *fresh)) == newest.digest
    assert plan_from(spec, *fresh).spec["defaults"] == NEXT
    for pin in ("defaults=1", "affinities.model=starter@1"):
        assert net(plan_from(spec, *fresh, pin)) == released.digest


def test_a_run_that_airflow_began_before_an_upgrade_goes_on(project):
    spec = plan_from(project / "interrupted.json").spec
    plan_resolved({key: spec[key] for key in spec.keys() - {"defaults"}}, True).check_unchanged()


def test_an_upgrade_says_what_it_redoes_and_then_holds(project):
    keys = {"inputs": {"image": "image"}, "bbox": [0, 0, 0, 32, 32, 2], "report": False}
    spec = write_spec(project / "spec.json", output="run", affinities={}, semantic={}, **keys)
    local = "--engine=local", "--workers=1"
    invoke("run", spec, f"--set=defaults={NEXT - 1}", *local)
    before = (project / "run/run.json").read_text()
    said = invoke("check", spec, "--upgrade")
    assert f"from edition {NEXT - 1} of the defaults to {NEXT}" in said
    assert "replaces the earlier results of affinities, model_check." in said
    assert (project / "run/run.json").read_text() == before
    with pytest.raises(WiremillError, match="has `defaults: 1`; remove that to upgrade"):
        invoke("run", spec, "--upgrade", "--set=defaults=1", *local)

    assert invoke("run", spec, "--upgrade", *local).startswith(said)
    assert json.loads((project / "run/run.json").read_text())["spec"]["defaults"] == NEXT
    assert plan_from(spec).is_done()
    assert net(plan_from(spec)) == Model.open("starter", "affinities").digest


@pytest.mark.parametrize("key", ["defaults={}", "affinities.model=starter@{}"])
def test_an_edition_to_come_is_refused(project, key):
    with pytest.raises(WiremillError, match=f"no edition {NEXT + 1}; its newest is {NEXT}"):
        plan_from(project / "finished.json", key.format(NEXT + 1))


def test_training_resumes_from_the_starter_with_which_it_began(project, monkeypatch):
    recipe = project / "train.json"
    sets = "--set=output=tuned", "--set=architecture=null", "--set=start_from=starter"
    invoke("train", recipe, *sets)
    monkeypatch.setitem(starters.FOLDERS, NEXT + 1, starters.FOLDERS[1])
    assert "Resuming from step 3" in invoke("train", recipe, *sets)
