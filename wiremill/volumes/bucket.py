"""Calls to a bucket through cloud-files and cloud-volume, which retry passing errors."""

import logging
import math
import os
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import Any

from wiremill.errors import WiremillError, summarise

WRITE_SECONDS = 1.0  # Cloud Storage refuses two changes to one file within this time
_CALLS = 100  # the most that it takes in one request
_DELETERS = 10
_changed: dict[str, float] = {}  # when this process last changed each file, the oldest first
_lock = threading.Lock()


@contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turn whatever a storage client raises into an OSError that names the place."""
    if "AWS_ACCESS_KEY_ID" in os.environ:  # both libraries insist on a token beside the keys
        os.environ.setdefault("AWS_SESSION_TOKEN", "")
    # Google's client would ask about the bucket after every look for an absent file.
    os.environ.setdefault("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
    # Without a key file they print a warning, though the machine's own account will do.
    for module in filter(None, map(sys.modules.get, ("cloudfiles.secrets", "cloudvolume.secrets"))):
        vars(module)["print"] = logging.getLogger(module.__name__).debug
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


def delete_all(url: str, names: Iterable[str]) -> None:
    """Delete files of the folder at `url`, in several requests at once."""

    def delete(page: list[str]) -> None:
        with bucket(url) as files, paced(*(f"{url}/{name}" for name in page)):
            files.delete(page)

    names = iter(names)
    pages = iter(lambda: list(islice(names, _CALLS)), [])
    with ThreadPoolExecutor(_DELETERS) as deleters:
        while some := list(islice(pages, _DELETERS)):
            list(deleters.map(delete, some))


@contextmanager
def paced(*urls: str) -> Iterator[None]:
    """Wait until the bucket allows a change to these files, and note when the block made it."""
    wait_to_change(*urls)
    try:
        yield
    finally:
        with _lock:
            for url in urls:
                _changed.pop(url, None)
                now = _changed[url] = time.monotonic()
            while _changed[oldest := next(iter(_changed))] < now - WRITE_SECONDS:
                del _changed[oldest]


def wait_to_change(*urls: str) -> None:
    """Wait out the second after this process last changed any of these files in Cloud Storage."""
    last = max(_changed.get(url, -math.inf) if url.startswith("gs:") else -math.inf for url in urls)
    time.sleep(max(last + WRITE_SECONDS - time.monotonic(), 0))
