"""Links to places in the viewer."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

PORT = 8766
LOCAL = f"http://127.0.0.1:{PORT}/"


def local_link(error: Mapping[str, Any]) -> str:
    """A link to one of `metrics.worst_errors`. In a served report, it becomes relative."""
    lists = {"at": error["place"], "segmentation": error["segments"], "truth": error["cells"]}
    query = {key: ",".join(map(str, values)) for key, values in lists.items() if values}
    return f"{LOCAL}view?{urlencode(query, safe=',')}"
