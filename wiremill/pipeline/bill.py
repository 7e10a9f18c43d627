"""What a run asks of its storage, and what it costs. All of it is estimated from the plan."""

from typing import NamedTuple

import numpy as np

from wiremill.engine.stage import Feed, Stage
from wiremill.pipeline.storage import Prices
from wiremill.volumes.grid import Grid

_WRITES_A_WAVE, _READS_A_WAVE = 12, 20  # for its records; listings are priced as writes
_LEASE_READS = 1  # each task checks that its run still holds the folder
_READS_A_SHARD = 2.5  # its table, and a range or two


class Requests(NamedTuple):
    writes: float
    reads: float


class Bill(NamedTuple):
    requests: float
    compute: float
    month: float  # of keeping the results


def requests_of(stage: Stage) -> Requests:
    """A whole stage's requests. Its first wave with boxes is taken to read each input once."""
    waves = stage.waves()
    writes = stage.count_files() + sum(_WRITES_A_WAVE + wave.count * wave.writes for wave in waves)
    reads = sum(_READS_A_WAVE + wave.count * (_LEASE_READS + wave.reads) for wave in waves)
    if tasks := next((wave.grid for wave in waves if wave.grid), None):
        feeds = {feed.layer: feed for feed in stage.feeds()}.values()
        reads += len(tasks) * sum(_reads_a_task(tasks, feed) for feed in feeds)
    return Requests(writes, reads)


def bill_for(requests: Requests, seconds: float, stored: float, prices: Prices) -> Bill:
    """The cost of the `requests`, of so many `seconds` of one core, and of the bytes `stored`."""
    asked = requests.writes * prices.thousand_writes + requests.reads * prices.thousand_reads
    return Bill(
        asked / 1000, seconds / 3600 * prices.core_hour, stored / 1e9 * prices.gigabyte_month
    )


def _reads_a_task(tasks: Grid, feed: Feed) -> float:
    """A task's requests for one layer. Most look beyond their box, on one side or on both."""
    files = np.divide(feed.box.shape, feed.layer.files.chunk)
    touched = np.minimum(files / tasks.shape + 1.5, np.ceil(files)).prod()
    return float(touched * (_READS_A_SHARD if feed.layer.sharding else 1))
