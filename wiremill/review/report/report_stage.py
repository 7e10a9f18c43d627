"""The last stage: the report, and the list of segments for the viewer."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from wiremill.engine.fingerprints import NO_FACT
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.gather import Gather
from wiremill.engine.stage import Stage, Table, Wave
from wiremill.review import census
from wiremill.review.overview import Overview, kept_census
from wiremill.segmentation.octree.octree_table import OctreeTable
from wiremill.volumes.attachments import attach
from wiremill.volumes.store import Arrays
from wiremill.volumes.tables import read_parquet

REPORT, PROPERTIES = "report.html", "segment_properties"


@dataclass(frozen=True, kw_only=True)
class Report(Stage):
    """Write the report.

    `after` has the name and the fingerprint of each stage that the report describes. If it
    `lists_segments`, it also writes the list of segments that Neuroglancer shows. `segments` only
    says where that list's parts are, and is no part of the fingerprint.
    """

    name = "report"
    outputs = (REPORT, f"segmentation/{PROPERTIES}")
    slots: ClassVar = {"gather": "highmem", "write": "highmem"}

    after: tuple[tuple[str, str], ...]
    lists_segments: bool
    segments: Table | None = field(default=None, metadata=NO_FACT)  # `after` stands for it

    @property
    def counted(self) -> Gather:
        """The census of all segments, summed over the parts of their list."""
        parts = self.segments.parts if self.segments else 0
        return Gather(self.scratch, "gather", parts, self._count, census.add_up)

    def owned(self) -> tuple[str, ...]:
        return self.outputs[: 1 + self.lists_segments]

    def makers(self) -> set[str]:
        return {name for name, _ in self.after}

    def storage(self) -> float:
        return 4e6

    def waves(self) -> list[Wave]:
        return [*self.counted.waves(1e4), Wave("write", 1, self.write, 1e9, 10)]

    def write(self, index: int) -> None:
        from wiremill.review.report.report import report_page

        run = Overview(RunFolder(self.output))
        if self.segments:
            store, name = kept_census(run.folder)
            store.put_arrays(name, self.counted.receive())
        if self.lists_segments:
            (self.output / self.outputs[1]).put_json("info", segment_properties(run))
            attach(self.output / "segmentation", PROPERTIES)
        self.output.put(REPORT, report_page(run))

    def _count(self, part: int) -> Arrays:
        assert self.segments
        if isinstance(self.segments, OctreeTable):
            rows = self.segments.read(part, census.COLUMNS)
        else:
            rows = read_parquet(self.segments.store, f"{part}.parquet", census.COLUMNS)
        return rows and census.census_of(rows)


def segment_properties(run: Overview) -> dict[str, Any]:
    """The `info` file from which Neuroglancer lists the largest segments and their counts."""
    assert run.census
    cells = run.census[0]
    numbers = {"voxels": cells["size"].astype("f4")}
    if run.has_synapses:
        counts = (column.astype("u4") for column in run.synapse_counts(cells["id"]))
        numbers |= zip(("synapses_out", "synapses_in"), counts, strict=True)
    properties = [
        {"id": name, "type": "number", "data_type": values.dtype.name, "values": values.tolist()}
        for name, values in numbers.items()
    ]
    if tags := sorted(set(cells.get("class", ())) - {""}):
        values = [[tags.index(kind)] if kind else [] for kind in cells["class"]]
        properties.append({"id": "class", "type": "tags", "tags": tags, "values": values})
    inline = {"ids": list(map(str, cells["id"].tolist())), "properties": properties}
    return {"@type": "neuroglancer_segment_properties", "inline": inline}
