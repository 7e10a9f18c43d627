import pytest

from tests.engine.toy import toy_plan
from wiremill.engine import stage
from wiremill.engine.fingerprints import same_facts


def test_settings_and_the_release_make_the_fingerprint_and_the_place_does_not(monkeypatch):
    def fingerprint(output, count):
        return toy_plan(output, count).stages[0].fingerprint

    first = fingerprint("/a", 3)
    assert first == fingerprint("/b", 3) != fingerprint("/a", 4)
    monkeypatch.setattr(stage, "VERSION", "9.0.0")
    assert fingerprint("/a", 3) != first


@pytest.mark.parametrize(
    ("other", "agrees"),
    [
        ({"chunk": (1, 2), "rules": {"angle": None}}, True),
        ({"chunk": [1, 2], "rules": {"angle": None, "new": False}, "mask": None}, True),
        ({"chunk": [1, 2], "rules": {"angle": None, "new": True}}, False),
        ({"chunk": [1, 2], "rules": {"angle": 0.0}}, False),
        ({"chunk": [1], "rules": {"angle": None}}, False),
    ],
)
def test_facts_agree_but_for_unset_ones_that_one_side_lacks(other, agrees):
    facts = {"chunk": [1, 2], "rules": {"angle": None}}
    assert same_facts(facts, other) == same_facts(other, facts) == agrees
