"""The wiring diagram as GraphML, streamed: a graph library would hold a kilobyte for each edge."""

from collections.abc import Iterable
from typing import TextIO

import numpy as np

from wiremill.volumes.rows import Rows
from wiremill.volumes.tables import TABLE_VERSION

_HEAD = f"""<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="v" for="graph" attr.name="wiremill_format_version" attr.type="long"/>
<key id="w" for="edge" attr.name="weight" attr.type="long"/>
<key id="s" for="edge" attr.name="size" attr.type="long"/>
<graph edgedefault="directed">
<data key="v">{TABLE_VERSION}</data>
"""
_EDGE = '<edge source="{}" target="{}"><data key="w">{}</data><data key="s">{}</data></edge>\n'


def write_graphml(file: TextIO, cells: Iterable[np.ndarray], connections: Iterable[Rows]) -> None:
    file.write(_HEAD)
    for ids in cells:
        file.writelines(f'<node id="{cell}"/>\n' for cell in ids.tolist())
    for rows in connections:
        columns = (rows[key].tolist() for key in ("pre_id", "post_id", "weight", "size"))
        file.writelines(map(_EDGE.format, *columns))
    file.write("</graph>\n</graphml>\n")
