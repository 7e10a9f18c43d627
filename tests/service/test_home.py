"""The service's folder, where several machines share it."""

import fcntl
import json
import time
from concurrent.futures import ThreadPoolExecutor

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
        taken = sorted(int(message) for own in workers.map(drain, range(8)) for message in own)
    assert taken == [n for n in range(2, 200) if n % 4]
    assert len(queue.ids()) == 50
