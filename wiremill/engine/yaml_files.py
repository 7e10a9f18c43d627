"""Read YAML and JSON as people and their editors save them, within limits."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import yaml

from wiremill.errors import WiremillError
from wiremill.volumes.csv_files import decode

MAX_BYTES, MAX_DEPTH, MAX_VALUES = 1 << 20, 32, 100_000
_INTEGER = "tag:yaml.org,2002:int"


class _Loader(yaml.SafeLoader):
    """YAML within limits. It refuses a repeated key, of which plain YAML would keep the last."""

    def __init__(self, text: str) -> None:
        super().__init__(text)
        self._depth, self._values, self._sizes = 0, 0, dict[int, int]()

    def compose_node(self, parent: Any, index: Any) -> Any:
        """Count the depth and the values. An alias counts as all that it stands for."""
        self._depth, before, mark = self._depth + 1, self._values, self.get_mark()
        if self._depth > MAX_DEPTH:
            raise _fault(f"it is nested more than {MAX_DEPTH} deep", mark)
        alias, node = self.check_event(yaml.AliasEvent), super().compose_node(parent, index)
        self._values += self._sizes.get(id(node), MAX_VALUES) if alias else 1
        self._depth, self._sizes[id(node)] = self._depth - 1, self._values - before
        if self._values > MAX_VALUES:
            raise _fault(f"it holds more than {MAX_VALUES:,} values", mark)
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise _fault(f"{key.value} is given twice", key.start_mark)
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _fault(problem: str, mark: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(None, None, problem, mark)


def _integer(loader: _Loader, node: Any) -> int | str:
    """YAML would read 012 as ten, and 12:30 as 750. As text, they are twelve or an error."""
    text = str(loader.construct_scalar(node))
    return int(text) if re.fullmatch(r"[-+]?(0|[1-9][0-9_]*)", text) else text


_Loader.add_constructor(_INTEGER, _integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)


def read_document(path: Path) -> Any:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise WiremillError(f"cannot read {path}: {error.strerror}") from None
    return parse_document(content, path)


def parse_document(content: bytes, path: Path) -> Any:
    """The value that the `content` of the file at `path` holds, as JSON or else as YAML."""
    if len(content) > MAX_BYTES:
        raise WiremillError(f"{path} is larger than 1 MiB, so it is not a spec")
    text = decode(content, path).rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
    try:
        document = json.loads(text, object_pairs_hook=partial(_without_repeats, path))
        if _nests_within(document, MAX_DEPTH):
            return document
    except (ValueError, RecursionError):
        if text.lstrip().startswith(("{", "[")):  # YAML takes JSON with spare commas, but no tabs
            text = text.replace("\t", " ")
    if quote := re.search(r"(?m)^[^#\n]*?(^|[\s\[{,:])[\u201c\u2018\u201e]", text):
        line = text.count("\n", 0, quote.end()) + 1
        raise WiremillError(f"{path}, line {line}: replace its curly quotes with straight ones")
    return _parse_yaml(text, str(path))


def _without_repeats(path: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if twice := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise WiremillError(f"{path}: {twice[0]} is given twice")
    return dict(pairs)


def _nests_within(value: Any, depth: int) -> bool:
    inner = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return depth > 0 and all(_nests_within(item, depth - 1) for item in inner)


def read_mapping(path: Path) -> dict[str, Any]:
    return as_mapping(read_document(path), path)


def as_mapping(document: Any, path: Path) -> dict[str, Any]:
    if not isinstance(document, dict):
        raise WiremillError(f"{path} must hold keys and values, as in `output: runs/first`")
    return document


def _parse_yaml(text: str, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        advice = "; indent with spaces, and not tabs" if "'\\t'" in str(error.problem) else ""
        raise WiremillError(f"{origin}{line}: {error.problem}{advice}") from None
    except (yaml.YAMLError, ValueError, LookupError, TypeError, OverflowError) as error:
        raise WiremillError(f"{origin} is not YAML or JSON: {str(error).splitlines()[0]}") from None


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Dotted keys and their values, from `KEY=VALUE` with the value in YAML."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or key.count(".") > MAX_DEPTH:
            raise WiremillError(f"--set needs KEY=VALUE, not {assignment[:80]!r}")
        overrides[key.strip()] = _parse_yaml(text, f"--set {key}")
    return overrides
