import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from wiremill.engine.lease import Lease, identify
from wiremill.volumes.store import Store, to_url


@pytest.fixture
def store(tmp_path):
    return Store(to_url(tmp_path))


def test_two_claimants_never_both_succeed(store):
    with ThreadPoolExecutor(6) as threads:
        for attempt in range(50):
            leases = [Lease(store / str(attempt), str(n), identify()) for n in range(6)]
            assert list(threads.map(Lease.take, leases)).count(None) <= 1


def test_a_claim_ends_with_its_process(store):
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as process:
        first, second = Lease(store, "first", identify(process.pid)), Lease(store, "second")
        assert first.take() is None
        assert second.take()["owner"] == "first"
        process.kill()
    assert second.take() is None
    first.renew()
    assert not first.held()


def test_a_claim_from_another_host_lasts_while_it_is_renewed(store, monkeypatch):
    first, second = Lease(store, "first", ("elsewhere", 1, 0.0)), Lease(store, "second")
    start = time.time()
    first.take()
    for seconds, renewing, holder in (
        (200, True, "first"),
        (400, False, "first"),
        (600, False, None),
    ):
        monkeypatch.setattr(time, "time", lambda now=start + seconds: now)
        if renewing:
            first.renew()
        assert (second.take() or {}).get("owner") == holder


def test_those_who_share_a_claim_write_it_only_once_it_is_old(store, monkeypatch):
    lease, start, writes, put = Lease(store, "run"), time.time(), [], Store.put
    lease.take()

    def noting(*arguments, **options):
        writes.append(time.time() - start)
        put(*arguments, **options)

    monkeypatch.setattr(Store, "put", noting)
    for tick in range(4000):  # a thousand workers, each of which looks once a minute
        monkeypatch.setattr(time, "time", lambda now=start + 0.06 * tick: now)
        lease.renew(older_than=100)
    assert writes == pytest.approx([100, 200], abs=1)
