"""The manual's commands work, and its generated page is current."""

import re
import runpy
import shlex
from pathlib import Path

import h5py

from tests.helpers import cli

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


def test_the_walk_from_images_to_a_connectome_and_fine_tuning(tissue, tmp_path):
    with h5py.File(tmp_path / "stack.h5", "w") as file:
        file["raw"], file["labels"] = tissue.image[:10, :64, :64], tissue.labels[:10, :64, :64]
    for page, name in (("running.md", "spec.yaml"), ("training.md", "train.yaml")):
        (tmp_path / name).write_text(blocks(page, "yaml")[0].replace("steps: 2000", "steps: 2"))
        for line in "".join(blocks(page, "sh")).splitlines():
            program, *arguments = shlex.split(line)
            assert program == "wiremill"
            cli(*arguments, cwd=tmp_path)
    assert (tmp_path / "first/connectome.graphml").exists()


def test_the_python_example():
    (example,) = blocks("running.md", "python")
    exec(example, names := {})
    assert (names["segmentation"] == 1).all()


def test_the_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs/make_reference.py"))["page"]()
    assert (ROOT / "docs/spec.md").read_text() == page + "\n", "run `make docs`"


def test_links_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for target, anchor in re.findall(r"\]\(([^)#:]*)#?([^)]*)\)", page.read_text()):
            linked = page.parent / target if target else page
            assert linked.exists(), f"{page.name} links to {target}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
                assert anchor in [title.lower().replace(" ", "-") for title in titles]
