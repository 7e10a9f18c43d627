"""Which run holds how many machines of which group, and the machine-hours that this adds up to."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Self

from wiremill.errors import WiremillError
from wiremill.volumes.store import Store

FORMAT_VERSION = 1
_FILE = "accounts.json"


@dataclass
class Account:
    """A run holds `wanted` machines of one group at a time, and pays for its `share` of them."""

    details: dict[str, Any]
    since: float
    stage: str | None = None
    group: str | None = None
    wanted: int = 0
    share: float = 0.0
    hours: float = 0.0

    def hours_at(self, now: float) -> float:
        return self.hours + self.share * max(now - self.since, 0) / 3600


@dataclass
class Accounts:
    runs: dict[str, Account] = field(default_factory=dict)

    @classmethod
    def read(cls, store: Store) -> Self:
        record = store.get_json(_FILE) or {"format_version": FORMAT_VERSION, "runs": {}}
        if record["format_version"] > FORMAT_VERSION:
            raise WiremillError(
                f"{store / _FILE} was written by a newer wiremill; upgrade this one"
            )
        return cls({run: Account(**account) for run, account in record["runs"].items()})

    def write(self, store: Store) -> None:
        store.put_json(_FILE, {"format_version": FORMAT_VERSION, **asdict(self)})

    def settle(self, limits: Mapping[str, int], now: float) -> dict[str, int]:
        """Charge the time so far, share each group out afresh, and return each group's size."""
        wanted = Counter[str | None]()
        for account in self.runs.values():
            wanted[account.group] += account.wanted
        sizes = {group: min(wanted[group], limit) for group, limit in limits.items()}
        for account in self.runs.values():
            account.hours, account.since = account.hours_at(now), now
            size = sizes.get(account.group or "", 0)
            account.share = size * account.wanted / max(wanted[account.group], 1)
        return sizes
