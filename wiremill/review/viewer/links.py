"""Links to places in the viewer."""

from collections.abc import Mapping
from typing import Any
from urllib.parse import urlencode

PORT = 8766
LOCAL = f"http://127.0.0.1:{PORT}/"


def local_link(error: Mapping[str, Any]) -> str:
    """A link that shows one of `metrics.worst_errors` in a viewer on the usual port."""
    lists = {"at": error["place"], "segmentation": error["segments"], "truth": error["cells"]}
    query = {key: ",".join(map(str, values)) for key, values in lists.items() if values}
    return f"{LOCAL}view?{urlencode(query, safe=',')}"
