"""The service's folder, where several machines share it."""

import configparser
import fcntl
import json
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec

import pytest

from wiremill.errors import WiremillError
from wiremill.service import embedded, supervisor
from wiremill.service.executors.folder_queue import FolderQueue
from wiremill.service.home import Home


def test_a_service_on_another_login_node_keeps_its_database_to_itself(tmp_path):
    home, service = Home(tmp_path), {"url": "http://127.0.0.1:1", "process": ["login2", 1, 0]}
    home.announcement.write_text(json.dumps(service | {"time": time.time()}))
    with pytest.raises(WiremillError, match="is up on login2"), embedded.started_service(home):
        pass
    home.announcement.write_text(json.dumps(service | {"time": time.time() - 301}))
    assert home.announced() is None


@pytest.mark.parametrize(
    ("earlier", "on_login_node"),
    [("executor.LocalExecutor", False), ("folder_executor.FolderExecutor", True)],
)
def test_an_earlier_releases_home_gets_todays_executor_and_keeps_the_rest(
    tmp_path, earlier, on_login_node
):
    home, file, parser = Home(tmp_path), tmp_path / "airflow.cfg", configparser.ConfigParser()
    core = f"[core]\nexecutor = wiremill.service.{earlier}\nfernet_key = kept\n"
    file.write_text(core + "[smtp]\nnote = two\n  lines\n")
    if on_login_node:
        home.cluster_file.touch()
    home.configure(1)
    parser.read(file)
    module, _, name = parser["core"]["executor"].rpartition(".")
    assert find_spec(module) and earlier.endswith(name)
    assert (parser["core"]["fernet_key"], parser["smtp"]["note"]) == ("kept", "two\nlines")


def test_locks_are_taken_as_nfs_wants_them(tmp_path, monkeypatch):
    """There, a shared lock needs a file that is open for reading, and an exclusive one for writing,
    as `lockf` does anywhere."""
    real, home = fcntl.flock, Home(tmp_path)

    def flock(file, kind):
        fcntl.lockf(file, kind)
        real(file, kind)

    monkeypatch.setattr(fcntl, "flock", flock)
    home.announce(url="http://127.0.0.1:1")
    with home.kept_up(), embedded.started_service(home):
        assert home.is_kept_up()
        assert not supervisor._is_unused(home)
    assert supervisor._is_unused(home)


def test_each_batch_goes_to_one_worker_of_its_queue(tmp_path):
    queue = FolderQueue(tmp_path)
    for number in range(200):
        queue.post("gpu" if number % 4 == 0 else "cpu", str(number), str(number))
    queue.withdraw({"1"})

    def drain(_):
        taken = []
        while queue.ids() - {str(n) for n in range(0, 200, 4)}:
            taken += filter(None, [queue.take(["cpu", "highmem"])])
        return taken

    with ThreadPoolExecutor(8) as workers:
        taken = sorted(int(message) for got in workers.map(drain, range(8)) for message in got)
    assert taken == [n for n in range(2, 200) if n % 4]
    assert len(queue.ids()) == 50
