"""Keep two imports out of one folder."""

import os
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from wiremill.engine.lease import Lease, identify
from wiremill.errors import WiremillError
from wiremill.volumes.importers.importer import LEASES
from wiremill.volumes.store import Store

_PATIENCE = 60  # seconds until another machine may take over from a killed import


@contextmanager
def sole_import(dest: Store) -> Iterator[Callable[[], None]]:
    """Hold `dest` while the block runs. Gives a check that raises if another has taken it over."""
    dest.check_writable()
    lease = Lease(dest / LEASES, f"import-{uuid.uuid4().hex[:8]}", identify(), patience=_PATIENCE)

    def check() -> None:
        if not lease.held():
            raise WiremillError(f"another import has taken over {dest}")

    try:
        if rival := lease.take():
            host, pid, _ = rival["process"]
            raise WiremillError(
                f"{dest} is in use by another import, the process {pid} on {host}, active "
                f"{time.time() - rival['time']:.0f} s ago; wait for it, or choose another folder"
            )
        with lease.renewed():
            yield check
    finally:
        lease.release()
        if lease.store.path:
            with suppress(OSError):  # the folder stays while it holds another's claim
                os.rmdir(lease.store.path)
