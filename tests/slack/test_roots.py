"""Every way in which a spec can name a place."""

import json
import shutil

import numpy as np
import pytest

from tests.helpers import make_layer
from wiremill.cli.slack import check_apart
from wiremill.engine.folder.migrations import FORMAT_VERSION
from wiremill.engine.settings import dotted_keys
from wiremill.errors import WiremillError
from wiremill.pipeline.spec import Spec
from wiremill.slack.roots import Roots
from wiremill.slack.specs import Draft
from wiremill.volumes.store import to_url

OUTSIDE = "leads outside the bot's roots"
SEGMENT = {"output": "run", "inputs": {"affinities": "layer"}, "segment": {}}
STITCH = {"output": "run", "inputs": {"tiles": "tiles", "resolution": [4, 4, 40]}, "stitch": {}}


@pytest.fixture
def root(tmp_path):
    """Beside it lies `root2`, with a secret."""
    for name in ("root", "root2"):
        make_layer(tmp_path / name / "layer", np.zeros((3, 2, 8, 8), np.uint8))
    (tmp_path / "root2/secret").write_text("hush: [")
    (tmp_path / "root/tiles").mkdir()
    return tmp_path / "root"


def admit(root, keys, **overrides):
    roots = Roots([to_url(root)])
    return Draft.attached("s.json", json.dumps(keys).encode(), roots).confined(overrides, roots)


def refusal(root, keys, **overrides):
    with pytest.raises(WiremillError) as caught:
        admit(root, keys, **overrides)
    assert "hush" not in str(caught.value)
    return str(caught.value)


def spec_with(key):
    """One that is valid with this key."""
    image = {"output": "run", "inputs": {"image": "layer"}, "align": {}}
    given = {"output": "run", "inputs": {"image": "layer", "truth": "layer"}}
    if key.startswith(("stitch", "inputs.tiles")):
        return STITCH | {"inputs": STITCH["inputs"] | {"tiles": "tiles.csv"}}
    if key.startswith("edit"):
        return {"output": "run", "edit": {"run": "old", "file": "edits.csv"}}
    if key.startswith("export"):
        return {"output": "run", "export": {"run": "old", "format": "webknossos"}}
    if key.startswith("inputs"):
        return given | {"pyramids": {}}
    if key == "align.earlier":
        return image | {"align": {"sections": [0, 1]}}
    return image | {"affinities": {}, "segment": {}}


def test_every_key_that_takes_text_is_held_to_the_roots(root):
    (root / "tiles.csv").write_text("path,x,y,z\na.png,0,0,0")
    fields = dotted_keys(Spec).items()
    keys = [key for key, own in fields if own.annotation is str or "[str," in str(own.annotation)]
    assert {"output", "stitch.lens", "edit.file", "synapses.sign_model"} < {*keys}
    for key in keys:
        error = refusal(root, spec_with(key), **{key: "../root2/secret"})
        assert error.startswith(f"{key}: {root}2/secret {OUTSIDE}")


@pytest.mark.parametrize(
    "output",
    [
        "{root}2/run",
        "a/../../run",
        "file://{root}/../run",
        "precomputed://file://{root}/../run",
        "~/run",
        "link/run",
        "dangling",
        ".. /",  # which a worker would read as `..`
        "..\\run",
        "..|neuroglancer-precomputed:",
        "gs://bucket/run",
    ],
)
def test_ways_out_of_a_folder(root, output):
    (root / "link").symlink_to(f"{root}2")
    (root / "dangling").symlink_to(f"{root}2/hush")
    assert refusal(root, SEGMENT, output=output.format(root=root)).startswith("output: ")


def test_ways_out_of_a_url():
    roots = Roots(["gs://b", "s3://b/lab", "https://host.example/em"])
    for url in ("gs://b", "gs://b/a/b", "s3://b/lab/a", "https://host.example/em/tile%201.png"):
        roots.require(url)
    ends = ("2", "/../a", "/%2e%2E/a", "/..%2fa", "/%252e%252e/a", "/..;/a", "/a#b", "//a", "/a\\b")
    urls = ["gs://b2/a", "s3://b/a", "gs://b/../c", "http://host.example/em/a", "file:///em/a"]
    urls += ["https://host.example.org/em/a", "https://host.example:8/em/a"]
    for url in [*urls, *(f"https://host.example/em{end}" for end in ends)]:
        with pytest.raises(WiremillError, match=f"{OUTSIDE}|in two ways"):
            roots.require(url)
    with pytest.raises(WiremillError, match="must be an absolute path"):
        roots.locate("run")


def test_links_that_stay_within_are_followed_and_a_root_may_be_one(root):
    (alias := root.with_name("alias")).symlink_to(root)
    (root / "same").symlink_to(root / "layer")
    (root / "layer/loop").symlink_to(root / "layer")
    draft = admit(alias, SEGMENT, **{"inputs.affinities": "same", "output": f"{root}/run"})
    assert draft.keys["inputs"] == {"affinities": f"file://{alias}/same"}


@pytest.mark.parametrize(
    "link", ["layer/info", "layer/12_12_30/chunk", "run/segmentation", "far/a"]
)
def test_a_link_deep_in_a_folder(root, link):
    (root / "far").mkdir()
    (root / "layer/near").symlink_to(root / "far")
    (root / link).parent.mkdir(exist_ok=True)
    (root / link).unlink(missing_ok=True)
    (root / link).symlink_to(f"{root}2/secret")
    assert OUTSIDE in refusal(root, SEGMENT)


def test_a_layer_whose_info_points_elsewhere(root):
    info = json.loads((root / "layer/info").read_text())
    for key in ("../../root2/layer/12_12_30", f"{root}2/layer/12_12_30"):
        (root / "layer/info").write_text(json.dumps(info | {"scales": [{"key": key}]}))
        assert "outside its own folder" in refusal(root, SEGMENT)
    (root / "layer/info").write_text(json.dumps(info | {"redirect": f"file://{root}2/layer"}))
    assert "redirects" in refusal(root, SEGMENT)


def render_list(url):
    placed = {"tileId": "a", "z": 1, "width": 9, "height": 9, "layout": {"stageX": 0, "stageY": 0}}
    return json.dumps([placed | {"mipmapLevels": {"0": {"imageUrl": url}}}])


@pytest.mark.parametrize(
    "text",
    [
        "path,x,y,z\na.png,0,0,1\n../../root2/secret,9,0,1",
        "path,path_b,x,y,z\na.png,ROOT2/secret,0,0,1",
        "path,x,y,z\ngs://bucket/a.png,0,0,1",
        "{ROOT_DIR}\tROOT2\nsecret\t0\t0",
        render_list("file:ROOT2/%73ecret"),
    ],
    ids=["csv", "channel", "bucket", "feabas", "render"],
)
def test_a_tile_list_that_names_a_file_outside(root, text):
    (root / "tiles/0.csv").write_text("path,x,y,z\na.png,0,0,0")
    admit(root, STITCH)
    (root / "tiles/1.txt").write_text(text.replace("ROOT2", f"{root}2"))
    assert OUTSIDE in refusal(root, STITCH)
    lens = {"inputs.tiles": "tiles/0.csv", "stitch.lens": "tiles/1.txt"}
    assert refusal(root, STITCH, **lens).startswith("stitch.lens: ")


def record(folder, **spec):
    folder.mkdir(exist_ok=True)
    facts = {"format": "wiremill-run", "format_version": FORMAT_VERSION}
    (folder / "run.json").write_text(
        json.dumps(facts | {"spec": {"output": to_url(folder), **spec}})
    )


def test_an_earlier_run_whose_image_would_be_exported(root):
    export = spec_with("export")
    record(root / "old", edit={"run": to_url(root / "first")})
    record(root / "first", inputs={"image": to_url(root / "layer")})
    admit(root, export)
    record(root / "first", inputs={"image": to_url(f"{root}2/layer")})
    assert f"the inputs.image of {root}/first: {root}2/layer {OUTSIDE}" in refusal(root, export)


def test_a_project_that_was_moved_into_the_roots(root):
    record(old := root.with_name("root2") / "old", inputs={"image": to_url(f"{root}2/layer")})
    shutil.copytree(old, root / "old")
    assert OUTSIDE in refusal(root, spec_with("export"))
    shutil.rmtree(old.parent)
    admit(root, spec_with("export"))


def test_the_field_beside_an_earlier_alignment(root):
    (root / "field").symlink_to(f"{root}2/layer")
    key = "align.earlier"
    assert OUTSIDE in refusal(root, spec_with(key), **{key: "alignment.json"})


def test_seurons_parameters(root):
    given = {"AFF_PATH": "layer", "AFF_MIP": 0, "NAME": "a", "WORKER_IMAGE": "any"}
    draft = admit(root, [given])
    assert (draft.keys["output"], len(draft.warnings)) == (f"file://{root}/a_run", 1)
    # Had that layer been opened, the error would be about its scales.
    assert OUTSIDE in refusal(root, given | {"AFF_PATH": "../root2/layer", "AFF_MIP": 9})
    for key in ("NAME", "SEG_PREFIX", "WS_PATH", "SCRATCH_PATH", "GT_PATH"):
        assert OUTSIDE in refusal(root, given | {key: "../a"})
    assert "several runs" in refusal(root, [given, {"AFF_PATH": "../root2/layer"}])


def test_a_named_spec_outside_is_not_read_and_tells_nothing(root):
    (root / "spec.yaml").symlink_to(f"{root}2/secret")
    for name in ("spec.yaml", "../root2/secret", "../root2/absent"):
        with pytest.raises(WiremillError, match=OUTSIDE):
            Draft.named(name, Roots([to_url(root)]))


def test_a_torch_program_is_refused_even_if_trusted(root):
    own = {"affinities.model": "net.PT2", "affinities.external.trusted": True}
    assert "can run any code" in refusal(root, spec_with("affinities"), **own)


def test_an_onnx_file_cannot_take_its_weights_from_the_bots_folder(root, monkeypatch):
    import onnx
    from onnx import helper, numpy_helper

    weights = numpy_helper.from_array(np.zeros((1, 3, 2, 8, 8), np.float32), "w")
    x, y = (
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, (1, count, 2, 8, 8))
        for name, count in (("x", 1), ("y", 3))
    )
    graph = helper.make_graph([helper.make_node("Mul", "xw", "y")], "net", [x], [y], [weights])
    model = helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 18)])
    apart = {"save_as_external_data": True, "location": "weights", "size_threshold": 0}
    onnx.save(model, root / "net.onnx", **apart)
    shutil.move(root / "weights", f"{root}2")
    monkeypatch.chdir(f"{root}2")
    make_layer(root / "image", np.ones((2, 8, 8), np.uint8))
    keys = {"output": "run", "inputs": {"image": "image"}, "affinities": {"model": "net.onnx"}}
    with pytest.raises(WiremillError, match="not a whole model in one file"):
        check_apart(admit(root, keys).keys)
