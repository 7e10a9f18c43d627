"""The projects that releases made in /srv/projects, by the format version of their run folders.

The release e7e4dd2 made version 1 with `make_projects.py`, and 880f76e made version 3 with
`make_projects_3.py`.
"""

import tarfile
from pathlib import Path

from wiremill.cli.runs import read_specs
from wiremill.pipeline.planning import make_plan


def unpack(folder, version=1):
    """They then lie elsewhere, and their files have other dates, as after any copy."""
    with tarfile.open(Path(__file__).with_name(f"projects_{version}.tar.xz")) as archive:
        archive.extractall(folder, filter="data")
    return folder / "projects"


def plan_from(spec, *assignments, redo=()):
    return make_plan(*read_specs(spec, assignments), redo)
