"""Which run holds how many machines of which group, and the machine-hours that this adds up to."""

from dataclasses import asdict, dataclass, field
from typing import Self

from wiremill.errors import refuse_newer
from wiremill.volumes.store import Store

FORMAT_VERSION = 1
ACCOUNTS = "accounts.json"


@dataclass
class Account:
    """A run holds `wanted` machines of one group at a time, and pays for its `share` of them.

    Its machine-`hours` are counted up to the time `since`. It got the machines for `stage` at the
    time `acquired`, and the group was last seen at work at the time `worked`. It has held more than
    it needs since `spare_since`, unless that is 0. Times are in seconds since the epoch.
    """

    since: float
    acquired: float = 0.0
    worked: float = 0.0
    stage: str | None = None
    group: str | None = None
    wanted: int = 0
    share: float = 0.0
    hours: float = 0.0
    spare_since: float = 0.0

    def want(self, machines: int, now: float, grace: float) -> None:
        """Ask for `machines`. If that is fewer than before, keep the rest for `grace` seconds."""
        self.spare_since = (self.spare_since or now) if machines < self.wanted else 0.0
        if not (self.spare_since and now < self.spare_since + grace):
            self.wanted, self.spare_since = machines, 0.0

    def hours_at(self, now: float) -> float:
        return self.hours + self.share * max(now - self.since, 0) / 3600


@dataclass
class Accounts:
    runs: dict[str, Account] = field(default_factory=dict)

    @classmethod
    def read(cls, store: Store) -> Self:
        record = store.get_json(ACCOUNTS) or {"format_version": FORMAT_VERSION, "runs": {}}
        refuse_newer(store / ACCOUNTS, record["format_version"], FORMAT_VERSION)
        return cls({run: Account(**account) for run, account in record["runs"].items()})

    def write(self, store: Store) -> None:
        store.put_json(ACCOUNTS, {"format_version": FORMAT_VERSION, **asdict(self)})

    def holding(self, group: str) -> list[Account]:
        return [
            account for account in self.runs.values() if account.group == group and account.wanted
        ]

    def settle(self, now: float) -> None:
        """Charge for the time so far."""
        for account in self.runs.values():
            account.hours, account.since = account.hours_at(now), now
            account.share *= account.wanted > 0

    def share_out(self, group: str, machines: int) -> None:
        """From now on, charge the machines that `group` really has to the runs that hold it."""
        wanted = sum(account.wanted for account in self.holding(group))
        for account in self.holding(group):
            account.share = machines * account.wanted / wanted
