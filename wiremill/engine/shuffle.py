"""Map-reduce over hashed ids: every row goes to the one task that owns its id."""

from dataclasses import dataclass

from wiremill.engine.gather import Gather
from wiremill.engine.stage import Wave
from wiremill.volumes.id_shards import shard_of
from wiremill.volumes.rows import Rows, concatenate, split
from wiremill.volumes.store import Store

DIRECT = 1024  # the most files that a receiver should read


@dataclass(frozen=True)
class Shuffle:
    """The `senders` tasks of `wave` each send a table, and `buckets` receivers share it by `key`.

    With many senders, a wave named `sort` stands between, unless the shuffle is `direct`. It
    takes their rows by groups, and a wave named `gather` comes before it if the groups are large.
    Receivers get rows in the order of their senders. Buckets are the shards of `volumes.shards`.
    """

    scratch: Store
    wave: str
    senders: int
    buckets: int
    key: str
    direct: bool = False

    @property
    def group(self) -> int:
        """How many senders a sorting task gathers; 1 if there is no need."""
        return 1 if self.direct else -(-self.senders // DIRECT)

    def waves(self, row_bytes: float) -> list[Wave]:
        """Those between senders and receivers, if any. `row_bytes` is for all rows together."""
        if self.group == 1:
            return []
        gather = self._gather
        memory, seconds = 2e8 + 4 * row_bytes / gather.readers, 1e-3 * (gather.files + self.buckets)
        sort = Wave("sort", gather.readers, self._sort, memory, seconds)
        return [*gather.waves(row_bytes / self.senders), sort]

    def send(self, index: int, rows: Rows) -> None:
        self._deal(rows, f"{self.wave}/{index}", self.buckets if self.group == 1 else 1)

    def receive(self, bucket: int) -> Rows:
        wave = self.wave if self.group == 1 else "sort"
        count = -(-self.senders // self.group)
        return concatenate(self._pick(f"{wave}/{index}", bucket) for index in range(count))

    @property
    def _gather(self) -> Gather:
        readers = -(-self.senders // self.group)
        return Gather(
            self.scratch, "gather", self.senders, self._sent, readers=readers, share=self._group
        )

    def _sent(self, sender: int) -> Rows:
        return self._pick(f"{self.wave}/{sender}", 0)

    def _group(self, index: int) -> slice:
        return slice(index * self.group, (index + 1) * self.group)

    def _sort(self, index: int) -> None:
        self._deal(self._gather.receive(index), f"sort/{index}", self.buckets)

    def _deal(self, rows: Rows, name: str, buckets: int) -> None:
        parts = split(rows, shard_of(rows[self.key], buckets), buckets)
        self.scratch.put_sections(f"{name}.{self.key}", parts)

    def _pick(self, name: str, bucket: int) -> Rows:
        return self.scratch.get_section(f"{name}.{self.key}", bucket)
