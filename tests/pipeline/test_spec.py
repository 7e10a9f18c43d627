"""What every step and stage owes to the spec and to the plan that users see."""

import importlib

import numpy as np
import pytest

from tests.helpers import invoke, make_layer, plan_of, run, run_plan, smooth_affinities, write_spec
from wiremill.engine.settings import validate
from wiremill.errors import Note
from wiremill.pipeline.planning import STAGES, title_of
from wiremill.pipeline.spec import STEPS, Spec
from wiremill.volumes.layer import Layer


@pytest.fixture
def inputs(tmp_path):
    affinities = smooth_affinities(np.random.default_rng(0), (6, 24, 24))
    image = make_layer(tmp_path / "image", affinities[0])
    return {"image": image, "affinities": make_layer(tmp_path / "affinities", affinities)}


@pytest.mark.parametrize("key", STEPS)
def test_each_key_is_planned_by_the_module_of_its_name(key):
    assert STEPS[key].plan is importlib.import_module(f"wiremill.pipeline.steps.{key}").plan


def test_each_stage_says_what_it_does_in_a_short_sentence_of_its_own():
    titles = [title_of(stage.name) for stage in STAGES]
    assert [title for title in titles if not 10 < len(title) <= 60 or "`" in title] == []
    assert len(set(titles)) == len(titles)


def test_the_plan_and_the_status_have_one_short_row_for_each_step(inputs, tmp_path):
    keys = {"inputs": inputs, "segment": {"agglomeration": "learned"}, "meshes": {}}
    spec = write_spec(tmp_path / "spec.json", output="run", report=False, **keys)
    plan = plan_of(tmp_path / "run", **keys)
    waves = [wave for stage in plan.stages if stage.name != "meshes" for wave in stage.waves()]
    tasks, checked = str(sum(wave.count for wave in waves)), invoke("check", spec)
    run_plan(plan)
    status = invoke("status", tmp_path / "run")
    for said, cells in ((checked, [tasks, tasks]), (status, ["done", tasks, "/", tasks])):
        header, segment, meshes = said[said.index("Step ") :].splitlines()[:3]
        assert segment.split()[: len(cells) + 1] == ["segment", *cells] and len(header) <= 80
        assert meshes.startswith("meshes") and not {"draft", "joining"} & set(said.split())


def test_a_plan_opens_each_input_once(inputs, tmp_path, monkeypatch):
    opened, open_layer = [], Layer.open

    def counting(url, **options):
        opened.append(url.rpartition("/")[2])
        return open_layer(url, **options)

    monkeypatch.setattr(Layer, "open", counting)
    plan_of(tmp_path / "run", inputs=inputs, segment={"agglomeration": "learned"})
    assert sorted(opened) == ["affinities", "image"]


def test_a_spec_with_retired_keys_means_the_same_as_without(inputs):
    keys = {"output": "/run", "inputs": inputs, "segment": {"hybrid": {}}, "synapses": {}}
    retired = {"segment": {"hybrid": {"above": 0.1}}, "synapses": {"near_membranes": True}}
    with pytest.warns(Note) as notes:
        spec = validate(Spec, keys | retired, None)
    assert spec == validate(Spec, keys, None)
    assert [str(note.message).split()[2] for note in notes] == ["above", "near_membranes"]


def test_a_step_that_was_finished_with_a_retired_key_is_kept(inputs, tmp_path):
    run(tmp_path / "run", inputs=inputs, segment={})
    folder = plan_of(tmp_path / "run", inputs=inputs, segment={}).folder
    record = folder.require()
    record["steps"]["segment"]["settings"]["hybrid"]["above"] = 0.1
    folder.save(record)
    assert run(tmp_path / "run", inputs=inputs, segment={"hybrid": {"above": 0.1}}) == []
