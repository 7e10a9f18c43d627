"""The projects that the release e7e4dd2 made with `make_projects.py`, in /srv/projects."""

import tarfile
from pathlib import Path

from wiremill.cli.runs import read_specs
from wiremill.pipeline.stages import make_plan


def unpack(folder):
    """They then lie elsewhere, and their files have other dates, as after any copy."""
    with tarfile.open(Path(__file__).with_name("projects_1.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / "projects"


def plan_from(spec, *assignments):
    return make_plan(*read_specs(spec, assignments))
