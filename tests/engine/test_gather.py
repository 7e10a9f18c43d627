import pickle

import numpy as np
import pytest

from wiremill.engine import gather
from wiremill.engine.gather import Gather
from wiremill.volumes import rows
from wiremill.volumes.store import Store, to_url


@pytest.mark.parametrize("count", [1, 9, 10, 28, 61])
@pytest.mark.parametrize("readers", [1, 3])
def test_each_reader_gets_its_parts_in_order(count, readers, tmp_path, monkeypatch):
    monkeypatch.setattr(gather, "FAN_IN", 3)
    bringing = Gather(
        Store(to_url(tmp_path)),
        "gather",
        count,
        lambda part: {} if 4 <= part < 20 else {"part": np.array([part])},
        readers=readers,
        share=lambda reader: slice(reader, None, readers),
    )
    waves = bringing.waves(0)
    assert len(waves) == (count > 3 * readers)
    for wave in waves:
        for index in range(wave.count):
            wave.run(index)
    for reader in range(readers):
        expected = [part for part in range(reader, count, readers) if not 4 <= part < 20]
        assert list(bringing.receive(reader).get("part", ())) == expected


def test_thirty_million_parts_are_a_few_thousand_files_for_any_task():
    bringing = Gather(Store("file:///nowhere"), "gather", 30_000_000, dict)
    (wave,) = bringing.waves(0)
    assert max(wave.count, bringing.files, len(bringing.parts_of(0))) == 5478
    assert bringing.parts_of(wave.count - 1)[-1] == 29_999_999


def test_its_waves_can_be_sent_to_workers():
    waves = Gather(Store("file:///nowhere"), "gather", 2000, dict).waves(0)
    assert [wave.name for wave in pickle.loads(pickle.dumps(waves))] == ["gather"]


def test_condensing_holds_little_more_than_the_result(monkeypatch):
    monkeypatch.setattr(rows, "_BATCH", 1000)
    held = []

    def summed(table):
        held.append(len(table["id"]))
        return rows.fold(table, ("id",), {"n": np.add})

    tables = ({"id": np.arange(200), "n": np.ones(200, int)} for _ in range(50))
    assert rows.condense(tables, summed)["n"].tolist() == [50] * 200
    assert max(held) <= 1200
