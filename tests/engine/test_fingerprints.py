"""`tests/formats` pins the fingerprint of every stage."""

from dataclasses import dataclass

from wiremill.engine.fingerprints import facts_of
from wiremill.engine.settings import Settings


class Released(Settings):
    fact_names = "size"
    size: float = 1


class Extended(Released):
    shape: tuple[int, int] = (1, 2)


@dataclass(frozen=True)
class Before:
    fact_names = "chunk settings"
    chunk: tuple
    settings: Released


@dataclass(frozen=True)
class After:
    fact_names = "chunk settings"
    chunk_size: tuple
    options: Extended
    margin: int = 0


def test_renamed_fields_and_new_ones_at_their_defaults_change_nothing():
    facts = {"chunk": [1, 2], "settings": {"size": 1.0}}
    assert facts_of(Before((1, 2), Released())) == facts
    assert facts_of(After((1, 2), Extended(shape=[1, 2]), margin=0)) == facts


def test_a_new_field_counts_once_it_is_used():
    assert facts_of(After((1, 2), Extended(shape=[2, 2]), margin=3)) == {
        "chunk": [1, 2],
        "settings": {"size": 1.0, "shape": [2, 2]},
        "margin": 3,
    }
