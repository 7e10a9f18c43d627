"""What the nets of the pipeline take and give."""

from typing import Literal

Task = Literal["affinities", "semantic", "clefts", "partners", "signs"]
# The outputs that every net of a task starts with. Auxiliary ones may follow.
HEADS: dict[Task, tuple[str, ...]] = {
    "affinities": ("x", "y", "z"),
    "semantic": ("soma", "axon", "dendrite", "glia", "vessel"),
    "clefts": ("cleft",),
    "partners": ("pre", "post"),
    "signs": ("inhibitory",),
}
MYELIN = "myelin"
# These see one cleft's mask beside the image.
ATTENDING: tuple[Task, ...] = ("partners", "signs")


def count_inputs(task: Task) -> int:
    return 2 if task in ATTENDING else 1
