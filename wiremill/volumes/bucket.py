"""What cloud-files and cloud-volume need around them. They retry passing errors themselves."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from wiremill.errors import WiremillError, summarise


@contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turn whatever a storage client raises into an OSError that names the place."""
    if "AWS_ACCESS_KEY_ID" in os.environ:  # both libraries insist on a token beside the keys
        os.environ.setdefault("AWS_SESSION_TOKEN", "")
    try:
        yield
    except WiremillError:
        raise
    except Exception as error:
        raise OSError(f"cannot use {url}: {summarise(error)}") from error


@contextmanager
def bucket(url: str) -> Iterator[Any]:
    from cloudfiles import CloudFiles

    with reaching(url):
        yield CloudFiles(url, progress=False)
