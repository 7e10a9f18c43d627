"""Map-reduce over hashed ids: every row goes to the one task that owns its id."""

from dataclasses import dataclass

import numpy as np

from wiremill.engine.stage import Wave
from wiremill.volumes.rows import Rows, concatenate, take
from wiremill.volumes.shards import shard_of
from wiremill.volumes.store import Store

DIRECT = 1024  # the most files that a receiver should read


@dataclass(frozen=True)
class Shuffle:
    """The `senders` tasks of `wave` each send a table, and `buckets` receivers share it by `key`.

    With many senders, a wave named `sort` stands between, and gathers their rows by groups.
    Receivers get rows in the order of their senders. Buckets are the shards of `volumes.shards`.
    """

    scratch: Store
    wave: str
    senders: int
    buckets: int
    key: str

    @property
    def group(self) -> int:
        """How many senders a sorting task gathers; 1 if there is no need."""
        return -(-self.senders // DIRECT)

    def waves(self, row_bytes: float) -> list[Wave]:
        """The wave between senders and receivers, if any. `row_bytes` is for all rows together."""
        count = -(-self.senders // self.group)
        memory, seconds = 2e8 + 4 * row_bytes / count, 1e-3 * (self.group + self.buckets)
        return [Wave("sort", count, self._sort, memory, seconds)] if self.group > 1 else []

    def send(self, index: int, rows: Rows) -> None:
        self._deal(rows, f"{self.wave}/{index}", self.buckets if self.group == 1 else 1)

    def receive(self, bucket: int) -> Rows:
        wave = self.wave if self.group == 1 else "sort"
        count = -(-self.senders // self.group)
        return concatenate(self._pick(f"{wave}/{index}", bucket) for index in range(count))

    def _sort(self, index: int) -> None:
        members = range(self.senders)[index * self.group :][: self.group]
        rows = concatenate(self._pick(f"{self.wave}/{member}", 0) for member in members)
        self._deal(rows, f"sort/{index}", self.buckets)

    def _deal(self, rows: Rows, name: str, buckets: int) -> None:
        owners = shard_of(rows[self.key], buckets)
        order = np.argsort(owners, kind="stable")
        parts = np.split(order, np.bincount(owners, minlength=buckets).cumsum()[:-1])
        self.scratch.put_sections(f"{name}.{self.key}", [take(rows, part) for part in parts])

    def _pick(self, name: str, bucket: int) -> Rows:
        return self.scratch.get_section(f"{name}.{self.key}", bucket)
