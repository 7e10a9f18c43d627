"""Read a spec's file, which may be wiremill's or one of seuron's parameter files."""

from pathlib import Path
from typing import Any

from wiremill.engine.yaml_files import as_mapping, read_document
from wiremill.errors import WiremillError
from wiremill.pipeline import seuron


def read_spec_file(path: Path) -> tuple[list[dict[str, Any]], list[str]]:
    """The keys of each run in it, and warnings."""
    document = read_document(path)
    if seuron.is_parameters(document):
        try:
            return seuron.translate(document, path)
        except WiremillError as error:
            raise WiremillError(f"{path}: {error}") from None
    return [as_mapping(document, path)], []


def read_one_spec(path: Path) -> dict[str, Any]:
    (keys, *others), _ = read_spec_file(path)
    if others:
        raise WiremillError(f"{path} lists several runs; start them with `wiremill run`")
    return keys
