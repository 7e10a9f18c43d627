"""The record of what ran a stage's nets, and of what went amiss with that."""

from __future__ import annotations

import os
import socket
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import quote

from wiremill.engine.fingerprints import digest_of
from wiremill.engine.stage import work_folder
from wiremill.errors import WiremillError
from wiremill.volumes.store import Store


class Devices(NamedTuple):
    """How many `machines` had each kind of device, in any run; and the `warnings` of one run."""

    machines: dict[str, int]
    warnings: list[str]


@dataclass(frozen=True)
class DeviceLog:
    """A stage's devices and warnings: a file `DIGEST/MACHINE` for each that a machine has.

    No two machines write one file, and a reader fetches one file of each digest.
    """

    store: Store

    @classmethod
    def at(cls, output: Store, stage: str, fingerprint: str) -> DeviceLog:
        return cls(work_folder(output, stage, fingerprint) / "devices")

    def write(self, run: str, device: str, warning: str) -> None:
        entry = {"run": run, "device": device, "warning": warning}
        machine = os.environ.get("WIREMILL_MACHINE") or socket.gethostname()
        self.store.put_json(f"{digest_of(entry)}/{quote(machine, '')}", entry)

    def read(self, run: str) -> Devices:
        writers = defaultdict[str, list[str]](list)
        for name in self.store.names():
            digest, _, host = name.partition("/")
            writers[digest].append(host)
        machines, warnings = defaultdict[str, set[str]](set), set[str]()
        for digest, hosts in writers.items():
            try:
                entry = self.store.get_json(f"{digest}/{hosts[0]}")
            except WiremillError:  # a power cut left it half-written
                continue
            if entry:
                machines[entry["device"]].update(hosts)
                if entry["warning"] and entry["run"] == run:
                    warnings.add(entry["warning"])
        counts = {device: len(machines[device]) for device in sorted(machines)}
        return Devices(counts, sorted(warnings))
