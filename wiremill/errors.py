"""The errors and the notes that users are meant to read."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class WiremillError(Exception):
    """A fault in the user's input or surroundings. Its message names the cause and stands alone."""


class DamagedFileError(WiremillError):
    """A file that should be whole is absent or unreadable. A run redoes those that it made."""

    def __init__(self, url: str, problem: str) -> None:
        super().__init__(url, problem)
        self.url, self.problem = url, problem

    def __str__(self) -> str:
        return f"{self.url.removeprefix('file://')} {self.problem}"


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Put the spec's key before the message of an error."""
    try:
        yield
    except WiremillError as error:
        raise WiremillError(f"{key}: {error}") from None


def refuse_newer(file: object, version: int, known: int) -> None:
    """Stop if a stored `file` has a format `version` beyond the last that is `known` here."""
    if version > known:
        raise WiremillError(f"{file} was written by a newer wiremill; upgrade to use it")


class Note(UserWarning):
    """Something that was assumed about the user's input. A command prints each one once."""


def note(text: str) -> None:
    warnings.warn(text, Note, stacklevel=1)


def summarise(error: BaseException) -> str:
    """One line for the user. An error that nobody foresaw keeps its type."""
    if isinstance(error, WiremillError) or type(error) is OSError:
        return str(error)
    return f"{type(error).__name__}: {' '.join(str(error).split())}"[:1000]
