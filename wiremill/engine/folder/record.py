"""The format of `run.json`, the record of what a run's folder holds.

A step is a key of the spec, and is kept or made again as a whole. It has stages, and a stage has
waves of tasks. A change to these types needs a new format version, and a migration.

A layer's *role* is the name under which a plan offers it, such as `image`. Its *content* is a
digest that stands for its voxels.
"""

from collections.abc import Mapping
from typing import Any, Literal, NotRequired, TypedDict


class WaveEntry(TypedDict):
    """A wave of a stage. Its `seconds` by the clock are None or absent until it is sealed."""

    name: str
    tasks: int
    estimated_task_seconds: float
    seconds: NotRequired[float | None]


class StageEntry(TypedDict):
    """A stage that has results in the folder, or is to make them."""

    fingerprint: str | None
    """Names its work folder. None says that its results are to be deleted."""
    release: str
    facts: dict[str, Any]
    """The fields of the `Stage`, as JSON."""
    after: list[str]
    """The stages whose results it reads."""
    reads: dict[str, str]
    """The content of each layer that it reads, by role; `given ROLE` if it also makes that role."""
    makes: dict[str, str]
    """The content of each layer that it makes, by role."""
    serves: str
    """For an intermediate result, the stage without which it means nothing."""
    outputs: list[str]
    """The names of its results in the folder."""
    waves: list[WaveEntry]
    finished: NotRequired[bool]
    """Whether its whole step is done. Finished work is replaced only if the user asks for that."""
    seconds: NotRequired[float]
    notes: NotRequired[list[str]]
    """Sentences for the user about its results."""
    devices: NotRequired[dict[str, int]]
    """How many machines ran its nets, by the kind of device."""


Entries = Mapping[str, StageEntry]
"""Stages by their names, from the oldest to the newest."""


class StepInputs(TypedDict):
    """What a step was made from."""

    inputs: dict[str, Any]
    """The content of each layer by its role, and the digest of each other input by its key."""
    boxes: dict[str, list[int]]
    """The part of each layer that was read, by role: x0, y0, z0, x1, y1, z1 in voxels."""
    offered: list[str]
    """The roles of all layers that it could have read."""


class StepRecord(StepInputs):
    """A step of the last spec, or of an earlier one whose results are still there."""

    settings: dict[str, Any]
    """Its part of the spec, with every default."""
    models: list[str]
    """The digests of its model files."""
    stages: list[str]
    finished: bool
    release: str


class Record(TypedDict):
    """The whole of `run.json`."""

    format: Literal["wiremill-run"]
    format_version: int
    run: str
    """The name of the last run, which is also the owner of its lease."""
    state: Literal["running", "done", "failed"]
    """A run that was killed stays `running`."""
    started: str
    """In ISO 8601 and UTC, like `ended`."""
    earlier_machine_hours: NotRequired[float]
    """The sum over the folder's runs before the last."""
    spec: dict[str, Any]
    """The last run's, with every default. Its URLs are those from before any move of the folder."""
    versions: dict[str, str]
    """Of Python, Wiremill and the libraries that bear on results."""
    inputs: list[dict[str, Any]]
    """For each given layer, its `url` and the keys of `volumes.contents.Contents`."""
    steps: dict[str, StepRecord]
    plan: list[str]
    """The stages that the last spec asks for, in running order."""
    kept: list[str]
    """The stages of `plan` that were finished before the last run."""
    stages: dict[str, StageEntry]
    first_places: NotRequired[dict[str, str]]
    """In a folder begun before version 4: the first URL of each input, by its latest."""
    ended: NotRequired[str]
    error: NotRequired[str | None]
    warnings: NotRequired[list[str]]
    """What went amiss with the GPUs of the last run."""
    machine_hours: NotRequired[float]
    """Of the last run, if Airflow ran it."""
