import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import invoke, read
from wiremill.errors import WiremillError
from wiremill.volumes.importers import importer

NM = "--resolution=4,4,40"
KILLED = """
import os, sys
from wiremill.cli.app import main
from wiremill.volumes.importers import importer

copy = importer._copy
importer._copy = lambda *given: os._exit(9) if given[2].start[0] else copy(*given)
main()
"""


@pytest.fixture(autouse=True)
def _sources(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for value in (1, 2):
        np.save(f"{value}.npy", np.full((70, 8, 8), value, "u1"))


def before_each_slab(monkeypatch, action):
    copy = importer._copy
    monkeypatch.setattr(importer, "_copy", lambda *given: (action(), copy(*given))[1])


def assert_finished(folder):
    np.testing.assert_array_equal(read(folder), np.ones((70, 8, 8)))
    assert sorted(path.name for path in folder.iterdir()) == ["4_4_40", "info", "provenance"]


def test_a_second_import_is_refused_while_the_first_runs(tmp_path, monkeypatch):
    def intrude():
        with pytest.raises(WiremillError, match="out is in use by another import"):
            invoke("import", "2.npy", "out", NM)

    before_each_slab(monkeypatch, intrude)
    invoke("import", "1.npy", "out", NM)
    with pytest.raises(WiremillError, match="not empty"):
        invoke("import", "2.npy", "out", NM)
    assert_finished(tmp_path / "out")


def test_a_killed_import_resumes_at_once(tmp_path):
    killed = subprocess.run([sys.executable, "-c", KILLED, "import", "1.npy", "out", NM])
    assert killed.returncode == 9 and list(tmp_path.glob("out/.importing/*"))
    done = {path: path.stat().st_mtime_ns for path in tmp_path.glob("out/4_4_40/*")}
    invoke("import", "1.npy", "out", NM)
    assert done and done == {path: path.stat().st_mtime_ns for path in done}
    assert_finished(tmp_path / "out")


def test_an_import_that_has_lost_its_claim_finishes_no_layer(tmp_path, monkeypatch):
    before_each_slab(monkeypatch, lambda: next(tmp_path.glob("out/.importing/*")).unlink())
    with pytest.raises(WiremillError, match="has taken over"):
        invoke("import", "1.npy", "out", NM)
    assert not (tmp_path / "out/info").exists()
