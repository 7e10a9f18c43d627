"""Finished work is kept, whatever the defaults become, and goes only with `--redo`."""

import json
import re
import shlex
import shutil
from importlib import metadata

import numpy as np
import pytest

from tests.helpers import (
    cli,
    contents,
    dates,
    done_marks,
    invoke,
    make_layer,
    plan_of,
    read,
    rows,
    run,
    run_plan,
    smooth_affinities,
    stages_of,
    write_spec,
)
from tests.proofreading.desk import Desk, blobs, edited
from wiremill.engine import stage
from wiremill.engine.folder import entries, opening
from wiremill.engine.workers.pool import Job
from wiremill.errors import WiremillError
from wiremill.nets import starters
from wiremill.nets.models import Model, save_model
from wiremill.pipeline import planning, reuse
from wiremill.pipeline.model_settings import starter_defaults
from wiremill.pipeline.planning import plan_from_keys
from wiremill.pipeline.spec import Spec
from wiremill.proofreading.workspace import OvertakenError
from wiremill.release import VERSION
from wiremill.segmentation.settings import SegmentSettings
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.volumes.layer import Layer
from wiremill.volumes.store import Store, to_url

AFFINITIES = smooth_affinities(np.random.default_rng(0), (16, 70, 70))
SEGMENT = {"min_size": 9, "dust_size": 9, "threshold": 0.6, "chunk_size": [35, 35, 16]}
LOCAL = "--engine=local", "--workers=1"


def record(output):
    return json.loads((output / "run.json").read_text())


@pytest.fixture
def keys(tmp_path):
    """Those of a finished run in `tmp_path / "run"`."""
    inputs = {"affinities": make_layer(tmp_path / "edges", AFFINITIES)}
    keys = {"output": tmp_path / "run", "inputs": inputs, "segment": SEGMENT, "meshes": {}}
    run(**keys)
    return keys


def next_release(monkeypatch, folder):
    """It has another boundary starter, and another default of `segment.low`."""
    starter = Model.open("starter", "affinities")
    shutil.copytree(starters.FOLDER, folder)
    weights = starter.weights() | {"head.bias": starter.weights()["head.bias"] - 1}
    card = starter.card.model_copy(update={"segment": None, "calibration": None})
    save_model(to_url(folder / "affinities.safetensors"), card, weights, starter.join_weights())
    monkeypatch.setattr(starters, "FOLDER", folder)
    for module in (stage, entries, opening, reuse, planning):
        monkeypatch.setattr(module, "VERSION", "9.0.0")
    monkeypatch.setattr(SegmentSettings.model_fields["myelin_threshold"], "default", 0.4)
    for model in (SegmentSettings, Spec):
        model.model_rebuild(force=True)


@pytest.fixture
def swap(tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        yield lambda: next_release(patch, tmp_path / "starters")
    for model in (SegmentSettings, Spec):
        model.model_rebuild(force=True)


def test_a_new_default_and_starter_leave_a_folder_alone_until_it_is_redone(tissue, tmp_path, swap):
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[8:16, :64, :64])}
    keys = {"inputs": inputs, "affinities": {"model": "starter"}, "segment": {}}
    run(output := tmp_path / "run", **keys)
    before, made, affinities = dates(output), record(output)["steps"], read(output / "affinities")
    assert made["segment"]["finished"] and made["segment"]["release"] == VERSION
    assert made["affinities"]["models"] == [Model.open("starter", "affinities").digest]

    swap()
    assert run(output, **keys) == []
    assert stages_of(run(output, **keys, cells={})) == ["cells"]
    assert before.items() < dates(output).items()
    assert {key: record(output)["steps"][key] for key in made} == made
    assert record(output)["spec"]["segment"]["myelin_threshold"] == 0.3

    assert "affinities" not in stages_of(run(output, **keys, cells={}, redo=["segment"]))
    assert record(output)["spec"]["segment"]["myelin_threshold"] == 0.4
    run(output, **keys, cells={}, redo=["affinities"])
    assert read(output / "affinities").mean() < affinities.mean()
    run(tmp_path / "fresh", **keys, cells={})
    assert contents(output) == contents(tmp_path / "fresh")


def test_a_refusal_says_what_differs_what_would_go_and_how_to_go_on(keys, tmp_path):
    spec = write_spec(tmp_path / "my spec.json", **keys, report=False)
    before = dates(tmp_path / "run"), (tmp_path / "run/run.json").read_bytes()
    said = cli("run", spec, *LOCAL, "--set=segment.threshold=0.9", status=1).stderr
    assert "segment: segment.threshold is 0.9, and was 0.6" in said
    assert "What would go: segmentation, segments.parquet, " in said
    assert "segmentation/mesh, which took " in said and "supervoxels" not in said
    assert (dates(tmp_path / "run"), (tmp_path / "run/run.json").read_bytes()) == before

    checked = invoke("check", spec, "--set=segment.threshold=0.9")
    assert re.search(r"(?m)^segment +\d+ +[1-9]", checked)
    assert "Warning: a run needs --redo, as this would" in checked

    _, *command = shlex.split(said.rpartition("To replace them: ")[2])
    assert "Running this replaces segmentation" in invoke(*command)
    run(**keys | {"output": tmp_path / "fresh", "segment": SEGMENT | {"threshold": 0.9}})
    assert contents(tmp_path / "run") == contents(tmp_path / "fresh")


def test_every_step_that_differs_is_named_at_once(keys, tmp_path):
    keys["inputs"]["probability"] = make_layer(tmp_path / "chance", AFFINITIES[0])
    run(**keys, components={})
    with pytest.raises(WiremillError, match="add --redo components --redo meshes;"):
        plan_of(**keys | {"meshes": {"voxel": 0}}, components={"threshold": 0.1})
    with pytest.raises(WiremillError, match="cannot redo 'synapses': name one of segment, meshes"):
        plan_of(**keys, redo=["synapses"])


def test_redo_makes_a_step_and_its_followers_again_though_nothing_differs(keys):
    before, written = contents(keys["output"]), dates(keys["output"])
    plan = plan_of(**keys, redo=["segment"])
    assert not plan.is_done()
    assert stages_of(run_plan(plan)) == ["watershed", "agglomeration", "meshes"]
    assert contents(keys["output"]) == before
    assert not written.items() & dates(keys["output"]).items()
    assert stages_of(run(**keys, redo=["meshes"])) == ["meshes"]


def test_keys_that_are_left_out_or_change_no_result_do_not_count(keys):
    before = dates(keys["output"])
    for change in (
        {"segment": {}},
        {"segment": {"chunk_size": [9, 9, 9]}},
        {"limits": {"hours": 1}},
    ):
        assert run(**keys | change) == []
    assert run(**keys | {"inputs": keys["inputs"] | {"fill_missing": True}}) == []
    assert run(**keys, bbox=[0, 0, 0, 70, 70, 16]) == []
    assert dates(keys["output"]) == before
    assert record(keys["output"])["spec"]["segment"]["threshold"] == 0.6


def test_a_trial_on_a_small_box_is_not_taken_for_the_whole(keys, tmp_path):
    with pytest.raises(WiremillError, match=r"bbox is \[0, 0, 0, 9, 9, 4\], and was \[0, 0, 0, 70"):
        plan_of(**keys, bbox=[0, 0, 0, 9, 9, 4])
    run(**keys | {"output": tmp_path / "trial"}, bbox=[0, 0, 0, 9, 9, 4])
    with pytest.raises(WiremillError, match=r"and was \[0, 0, 0, 9, 9, 4\]"):
        plan_of(**keys | {"output": tmp_path / "trial"})


@pytest.mark.parametrize("step", ["pyramids", "cells"])
def test_a_step_that_takes_in_new_inputs_takes_no_other_box(step, tmp_path):
    cells = make_layer(tmp_path / "cells", np.arange(2, dtype="u8").repeat(200).reshape(1, 2, 200))
    run(tmp_path / "run", inputs={"segmentation": cells}, **{step: {}})
    with pytest.raises(WiremillError, match=f"{step}: bbox is"):
        plan_of(
            tmp_path / "run",
            inputs={"segmentation": cells},
            bbox=[0, 0, 0, 150, 1, 1],
            **{step: {}},
        )


def test_the_same_box_of_a_larger_image_is_no_difference(keys, tmp_path):
    keys["inputs"]["image"] = make_layer(tmp_path / "image", np.ones((16, 90, 90), "u1"))
    assert run(**keys, bbox=[0, 0, 0, 70, 70, 16]) == []


def test_a_key_of_another_method_changes_nothing(keys):
    assert run(**keys | {"segment": SEGMENT | {"hybrid": {"budget": 5}}}) == []


def test_going_back_to_an_earlier_model_is_a_difference(tissue, tmp_path):
    starter, part = Model.open("starter", "partners"), np.s_[:4, :32, :32]
    for name, bias in (("a", 0), ("b", 1)):
        weights = starter.weights() | {"head.bias": starter.weights()["head.bias"] + bias}
        save_model(to_url(tmp_path / name), starter.card, weights)
    given = {"image": tissue.image, "segmentation": tissue.labels, "clefts": tissue.clefts}
    inputs = {role: make_layer(tmp_path / role, array[part]) for role, array in given.items()}
    for name in "ab":
        synapses = {"partner_model": str(tmp_path / name)}
        run(tmp_path / "run", inputs=inputs, synapses=synapses, redo=["synapses"])
    for name in ("a", "elsewhere/b"):
        with pytest.raises(WiremillError, match=r"partner_model is another model|no model file"):
            plan_of(
                tmp_path / "run", inputs=inputs, synapses={"partner_model": str(tmp_path / name)}
            )


@pytest.mark.parametrize("wish", ["sweep", "mend"])
def test_a_kill_at_any_write_of_the_opening_loses_nothing(keys, tmp_path, monkeypatch, wish):
    keys["segment"], writing = {"sweep": [0.8]} if wish == "sweep" else {}, Store.writing
    before = contents(keys["output"])
    for room in range(4):
        output = shutil.copytree(keys["output"], tmp_path / str(room))
        if wish == "mend":
            min(output.glob("segments.parquet/*")).unlink()
        left = iter(range(room))

        def limited(store, name, left=left, **options):
            if next(left, None) is None:
                raise KeyboardInterrupt
            return writing(store, name, **options)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Store, "writing", limited)
            run(**keys | {"output": output})
        assert "watershed" not in stages_of(run(**keys | {"output": output}))
        assert before.items() <= contents(output).items()


def test_more_sections_keep_the_later_steps_settings_and_lose_none_of_them(tissue, tmp_path):
    def add(z):
        tiles = cut_tiles(tissue.image[z], z, 2, 0.3, 0, np.random.default_rng(z))
        store_tiles(tiles, Store(to_url(tmp_path / "tiles")))
        (tmp_path / "tiles/tiles.csv").rename(tmp_path / f"tiles/{z}.csv")

    keys = {"inputs": {"tiles": str(tmp_path / "tiles"), "resolution": [12, 12, 30]}, "stitch": {}}
    add(0), add(1)
    run(tmp_path / "run", **keys, align={"fine": False})
    add(2)
    with pytest.raises(WiremillError, match=r"would not make(.|\n)*aligned(.|\n)*--redo stitch"):
        plan_of(tmp_path / "run", **keys)
    ran = stages_of(run(tmp_path / "run", **keys, align={}))
    assert ran == ["montage", "stitched", "rough_alignment", "aligned"]
    assert len(read(tmp_path / "run/aligned")) == 3


def test_mending_does_not_wipe_what_a_person_has_painted(keys):
    layer = Layer.open(to_url(keys["output"] / "segmentation"))
    layer.write(chunk := layer.grid.box(0), np.full(chunk.shape, 7, np.uint64))
    assert run(**keys) == []
    min(keys["output"].glob("merges.parquet/*")).unlink()
    with pytest.raises(WiremillError, match=r"merges\.parquet.* is damaged(.|\n)*--redo segment"):
        plan_of(**keys)


def test_a_copy_that_was_deleted_is_made_again(keys, tmp_path):
    keys["copies"] = {"segmentation": str(tmp_path / "copy")}
    assert stages_of(run(**keys)) == ["copies"]
    shutil.rmtree(tmp_path / "copy")
    assert stages_of(run(**keys)) == ["copies"]
    assert (read(tmp_path / "copy") == read(keys["output"] / "segmentation")).all()
    assert run(**keys) == []


def test_a_key_is_not_passed_over_because_a_recorded_one_makes_it_idle(tissue, tmp_path):
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:2, :64, :64])}
    run(tmp_path / "run", inputs=inputs, align={"fine": False})
    with pytest.raises(WiremillError, match=r"align\.field\.votes is 2, and was 5"):
        plan_of(tmp_path / "run", inputs=inputs, align={"field": {"votes": 2}})


def test_a_sweep_is_added_and_the_rest_stays_guarded_while_it_is_unfinished(keys, monkeypatch):
    before, sweeping = dates(keys["output"]), keys | {"segment": {"sweep": [0.8]}}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "__call__", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        run(**sweeping)
    with pytest.raises(WiremillError, match=r"segment\.threshold is 0\.9"):
        plan_of(**keys | {"segment": {"threshold": 0.9}})
    assert stages_of(run(**sweeping)) == ["sweep"]
    assert before.items() < dates(keys["output"]).items()


def test_a_step_is_recorded_when_it_ends_and_workers_keep_their_plan(keys, tmp_path, monkeypatch):
    keys["output"], call, seen = tmp_path / "other", Job.__call__, []

    def look(job, index):
        now = record(keys["output"])
        planning = [s.fingerprint for s in plan_from_keys(now["spec"], opened=True).stages]
        seen.append((job.marks.label, now["steps"]["segment"]["finished"], planning))
        return call(job, index)

    monkeypatch.setattr(Job, "__call__", look)
    run_plan(plan := plan_of(**keys))
    assert all(finished == label.startswith("meshes") for label, finished, _ in seen)
    assert all(planning == [s.fingerprint for s in plan.stages] for _, _, planning in seen)


def test_an_input_is_known_by_its_voxels(keys, tmp_path):
    again = make_layer(tmp_path / "again", AFFINITIES, chunk=(16, 35, 35))
    (tmp_path / "again/provenance").unlink()
    shutil.rmtree(tmp_path / "edges")
    assert run(**keys | {"inputs": {"affinities": again}}) == []
    chunk = tmp_path / "again/12_12_30/35-70_0-35_0-16"
    chunk.write_bytes(bytes([chunk.read_bytes()[0] ^ 1]) + chunk.read_bytes()[1:])
    with pytest.raises(WiremillError, match=r"segment: inputs\.affinities has other voxels"):
        plan_of(**keys | {"inputs": {"affinities": again}})


@pytest.mark.parametrize("redo", [[], ["all"]])
def test_nothing_is_deleted_that_an_input_with_a_gap_could_not_give_again(keys, tmp_path, redo):
    before = dates(keys["output"])
    (tmp_path / "edges/12_12_30/32-64_0-32_0-8").unlink()
    with pytest.raises(WiremillError, match=r"nothing was changed.*32-64_0-32_0-8 is missing"):
        run(**keys, redo=redo)
    assert dates(keys["output"]) == before


def test_a_run_that_failed_on_a_missing_chunk_goes_on_once_it_is_there(keys, tmp_path):
    chunk, keys["output"] = tmp_path / "edges/12_12_30/64-70_64-70_8-16", tmp_path / "other"
    chunk.rename(tmp_path / "aside")
    with pytest.raises(WiremillError, match="is missing"):
        run(**keys)
    before = done_marks(keys["output"])
    (tmp_path / "aside").rename(chunk)
    run(**keys)
    assert before and before.items() < done_marks(keys["output"]).items()
    assert (read(tmp_path / "other/segmentation") == read(tmp_path / "run/segmentation")).all()


def test_other_voxels_are_not_taken_for_a_mended_input(keys, tmp_path):
    (tmp_path / "edges/12_12_30/64-70_64-70_8-16").unlink()
    with pytest.raises(WiremillError, match="is missing"):
        run(**keys | {"output": tmp_path / "other"})
    make_layer(tmp_path / "edges", AFFINITIES[:, ::-1])
    for name in ("other", "fresh"):
        run(**keys | {"output": tmp_path / name})
    assert contents(tmp_path / "other") == contents(tmp_path / "fresh")


def test_a_model_counts_by_its_content_and_need_not_outlive_its_step(tissue, tmp_path):
    starter, model = Model.open("starter", "affinities"), tmp_path / "model"
    save_model(to_url(model), starter.card, starter.weights())
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:2, :32, :32])}
    run(output := tmp_path / "run", inputs=inputs, affinities={"model": str(model)})
    model = model.rename(tmp_path / "renamed")
    assert run(output, inputs=inputs, affinities={"model": str(model)}) == []
    model.unlink()
    assert run(output, inputs=inputs, affinities={"model": str(model)}) == []
    save_model(to_url(model), starter.card, starter.weights() | {"head.bias": np.zeros(9, "f4")})
    with pytest.raises(WiremillError, match=r"affinities\.model is another model"):
        plan_of(output, inputs=inputs, affinities={"model": str(model)})


def test_a_persons_files_within_results_outlive_a_redo(keys):
    mine = [
        "segmentation/notes.txt",
        "segmentation/mesh/7.obj",
        "segments.parquet/mine.parquet.bak",
    ]
    for name in mine:
        (keys["output"] / name).write_text("a week of work")
    run(**keys | {"segment": SEGMENT | {"threshold": 0.9}}, redo=["segment"])
    assert [(keys["output"] / name).read_text() for name in mine] == ["a week of work"] * 3
    run(**keys | {"segment": SEGMENT | {"threshold": 0.9}, "output": keys["output"].parent / "new"})
    left = {name: digest for name, digest in contents(keys["output"]).items() if name not in mine}
    assert left == contents(keys["output"].parent / "new")


@pytest.mark.parametrize("form", ["pychunkedgraph", "webknossos"])
def test_an_export_is_replaced_whole_but_for_a_persons_files(keys, tmp_path, form):
    export = "export", keys["output"], f"--format={form}", "--workers=1"
    invoke(*export, "--to", tmp_path / "again", "--chunk-size=20,20,8")
    folders = [path for path in (tmp_path / "again").iterdir() if path.is_dir()]
    mine = [folder / "notes.txt" for folder in folders if folder.name != ".wiremill"]
    for file in mine:
        file.write_text("mine")
    run(**keys | {"segment": {"min_size": 400}}, redo=["segment"])
    for name in ("again", "fresh"):
        invoke(*export, "--to", tmp_path / name, "--chunk-size=35,35,16")
    for file in mine:
        file.unlink()
    assert contents(tmp_path / "again").keys() == contents(tmp_path / "fresh").keys()


@pytest.mark.parametrize(
    "name", ["segments.parquet/*", "segmentation/mesh/*.shard", "supervoxels/12_12_30/*"]
)
@pytest.mark.parametrize("deleted", [False, True])
def test_a_file_that_is_cut_or_gone_is_named_and_made_again(keys, name, deleted):
    before, file = contents(keys["output"]), min(keys["output"].glob(name))
    file.unlink() if deleted else file.write_bytes(file.read_bytes()[:20])
    plan = plan_of(**keys)
    assert any("runs again, for what is damaged or gone" in note for note in plan.notes)
    assert len(stages_of(run_plan(plan))) == 1
    assert contents(keys["output"]) == before


def test_a_copy_without_the_hidden_folder_is_whole(keys, tmp_path):
    ignore = shutil.ignore_patterns(".*")
    keys["output"] = shutil.copytree(keys["output"], tmp_path / "copy", ignore=ignore)
    status = json.loads(invoke("status", keys["output"], "--json"))
    assert all(own["done"] == own["tasks"] for own in status["stages"])
    assert stages_of(run(**keys, cells={})) == ["cells"]


def test_summaries_take_in_what_a_run_gains(keys):
    run(**keys, cells={})
    assert stages_of(run(**keys, cells={}, skeletons={})) == ["skeletons", "cells"]
    assert any(cable for (cable,) in rows(keys["output"] / "cells.parquet", "cable_nm"))
    assert run(**keys, cells={}) == []


def test_a_plan_that_another_run_has_overtaken_is_refused(keys, tmp_path):
    keys["output"] = tmp_path / "other"
    late = plan_of(**keys | {"segment": SEGMENT | {"threshold": 0.9}})
    run(**keys)
    before = dates(keys["output"])
    with pytest.raises(WiremillError, match="another run has changed"):
        run_plan(late)
    assert dates(keys["output"]) == before


def test_redo_names_what_rests_on_a_segmentation_wherever_that_lies(tmp_path):
    output, far = blobs(tmp_path / "lab"), tmp_path / "far/away"
    again = {"inputs": {"affinities": str(tmp_path / "lab/affinities")}, "redo": ["segment"]}
    again["segment"] = {"threshold": 0.7}
    desk = Desk(output, folder=far / "journal")
    desk.edit_at_random(np.random.default_rng(0), 2)
    edited(output, far / "edited", desk.journal)
    with pytest.raises(WiremillError, match=f"on which {desk.journal} was made.*{far / 'edited'}"):
        plan_of(output, **again)
    (far / "journal").rename(far / "given up")
    assert any(
        f"The edited run {far / 'edited'} rests" in n for n in plan_of(output, **again).notes
    )


def test_an_empty_journal_is_renewed_and_a_page_that_was_left_open_saves_nothing(tmp_path):
    old = Desk(output := blobs(tmp_path))
    inputs = {"affinities": str(tmp_path / "affinities")}
    run(output, inputs=inputs, segment=SEGMENT | {"threshold": 0.7}, cells={}, redo=["segment"])
    with old.work.current(), pytest.raises(OvertakenError, match="the run was made again"):
        old.work.record("ann", "root", [])
    new = Desk(output)
    new.edit_at_random(np.random.default_rng(0), 2)
    assert (edited(output, tmp_path / "edited") == new.shown()).all()


def test_an_edited_run_takes_further_edits_but_no_others_unasked(tmp_path):
    output, file = blobs(tmp_path), tmp_path / "edits.csv"
    a, b, c = np.unique(read(output / "segmentation"))[1:4].tolist()
    counts = []
    for rows_of_edits in (f"merge,{a},{b}", f"merge,{a},{b}\nmerge,{a},{c}"):
        file.write_text(f"action,a,b\n{rows_of_edits}")
        counts.append(len(np.unique(edited(output, tmp_path / "edited", file))))
    file.write_text(f"action,a,b\nmerge,{b},{c}")
    with pytest.raises(WiremillError, match=r"edit\.file has changed(.|\n)*edited --redo edit"):
        invoke("edit", output, file, tmp_path / "edited")
    invoke("edit", output, file, tmp_path / "edited", "--redo=edit", "--workers=1")
    assert len(np.unique(read(tmp_path / "edited/segmentation"))) == counts[0] == counts[1] + 1


def test_the_documented_defaults_are_those_of_a_default_run(tissue, tmp_path):
    inputs = {"image": make_layer(tmp_path / "image", tissue.image[:2, :32, :32])}
    used = plan_of(tmp_path / "run", inputs=inputs, affinities={}, segment={}, synapses={}).spec
    schema = json.loads(invoke("schema"))["$defs"]
    for step, model in (("segment", "SegmentSettings"), ("synapses", "SynapseSettings")):
        stated = {k: v.get("default") for k, v in schema[model]["properties"].items()}
        plain = {key: value for key, value in used[step].items() if not isinstance(value, dict)}
        assert plain == {key: stated[key] for key in plain}
    assert starter_defaults()["segment.threshold"] == used["segment"]["threshold"]


def test_the_version_is_the_installed_one():
    assert cli("--version").stdout == f"wiremill {metadata.version('wiremill')}\n"
