"""The manual's commands work, and its generated page is current."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import yaml

from tests.helpers import invoke, make_layer, read, write_spec
from wiremill.engine.settings import validate
from wiremill.nets.training.recipe import Recipe
from wiremill.simulation.tiles import cut_tiles, store_tiles
from wiremill.volumes.store import Store, to_url

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    (path,) = ROOT.glob(f"docs/*/{page}")
    return re.findall(rf"```{language}\n(.*?)```", path.read_text(), re.DOTALL)


def follow(page, spec, folder):
    """Write the page's first spec, with less training, and run its commands."""
    if spec:
        (folder / spec).write_text(blocks(page, "yaml")[0].replace("steps: 500", "steps: 2"))
    for line in "".join(blocks(page, "sh")).splitlines():
        program, *arguments = shlex.split(line)
        assert program == "wiremill"
        invoke(*arguments)


def test_the_walk_from_images_to_a_connectome_and_beyond(tissue, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        file["raw"], file["labels"] = tissue.image[8:18, :64, :64], tissue.labels[8:18, :64, :64]
    specs = {
        "running.md": "spec.yaml",
        "training.md": "train.yaml",
        "synapses.md": "",
        "review.md": "",
        "proofreading.md": "",
        "hand-offs.md": "",
        "flood-filling.md": "flooding.yaml",
    }
    for page, spec in specs.items():
        follow(page, spec, tmp_path)
    assert (tmp_path / "first/exports/pychunkedgraph/edges").exists()
    exec("\n".join(blocks("python.md", "python")), names := {})
    assert (names["segmentation"] == 1).all()


def test_the_walk_from_tiles(tissue, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    tiles = [tile for z in (0, 1) for tile in cut_tiles(tissue.image[z], z, 2, 0.3, 3, rng)]
    store_tiles(tiles, Store(to_url(tmp_path)))
    (tmp_path / "points.csv").write_text(f"x,y,z,tile\n1,2,0,{tiles[0].name}")
    follow("alignment.md", "assemble.yaml", tmp_path)
    assert (tmp_path / "assembled/exports/render/tilespecs/1.json").exists()


_SEEN = """
from wiremill.cli.app import app
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.pipeline.dag_ids import keys_of
from wiremill.review.overview import Overview
from wiremill.volumes.store import to_url

app(["run", "spec.json", "--engine=local", "--workers=1"], standalone_mode=False)
assert "dark" in Overview(RunFolder.at(to_url("run"))).layers
assert "dark" in keys_of("reconstruct")
"""


def test_a_stage_is_one_module_and_one_registration(tissue, tmp_path):
    package = shutil.copytree(ROOT / "wiremill", tmp_path / "wiremill")
    module, imports, key = blocks("adding-a-stage.md", "python")
    (package / "segmentation/dark_stage.py").write_text(module)
    spec = (package / "pipeline/spec.py").read_text()
    spec = spec.replace("class Limits", f"{imports}class Limits")
    (package / "pipeline/spec.py").write_text(spec.replace("    report:", f"{key}    report:"))
    image = tissue.image[:3, :40, :40]
    inputs = {"image": make_layer(tmp_path / "image", image)}
    write_spec(tmp_path / "spec.json", output="run", inputs=inputs, dark={"below": 100})
    subprocess.run([sys.executable, "-c", _SEEN], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(read(tmp_path / "run/dark") > 0, image < 100)
    assert "Dark, z = 1" in (tmp_path / "run/report.html").read_text()


def test_the_papers_recipe_is_valid():
    own, papers = map(yaml.safe_load, blocks("training.md", "yaml"))
    assert len(validate(Recipe, own | papers | {"start_from": None}, ROOT).heads) == 12


def test_the_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs/make_reference.py"))["page"]()
    assert (ROOT / "docs/reference/spec.md").read_text() == page + "\n", "run `make docs`"


def test_links_lead_somewhere():
    for page in (*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")):
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                plain = [re.sub("[,?]", "", title).lower().replace(" ", "-") for title in titles]
                assert anchor in plain, f"{page.name} links to {target}#{anchor}"
