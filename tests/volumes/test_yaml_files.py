import json
from pathlib import Path

import pytest

from wiremill.engine.yaml_files import parse_document
from wiremill.errors import WiremillError


@pytest.mark.parametrize("indent", [None, "\t"])
def test_json_is_read_as_json(indent):
    document = {"name": "\N{MOUSE} \u201cone\u201d", "low": 1e-07, "box": [0, 2**64 - 1]}
    content = json.dumps(document, indent=indent).encode()
    assert parse_document(content, Path("spec.json")) == document


def test_yaml_that_only_looks_like_json_is_read():
    assert parse_document(b'{"a": [1, 2,], b: c}  # note', Path("a.json")) == {
        "a": [1, 2],
        "b": "c",
    }


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"a": {"b": 1, "b": 2}}', "b is given twice"),
        ("[" * 40 + "]" * 40, "nested more than 32 deep"),
        ("[" * 5000 + "]" * 5000, "nested more than 32 deep"),
        ('{\n\t"a": 1\n\t"b": 2\n}', "line 3: expected ','"),
    ],
    ids=range(4),
)
def test_json_that_is_refused(text, cause):
    with pytest.raises(WiremillError, match=cause):
        parse_document(text.encode(), Path("spec.json"))
