"""What the nets of the pipeline take and give."""

from typing import Literal

Task = Literal["affinities", "semantic", "clefts", "partners", "signs", "defects", "aligner", "ffn"]

# The outputs that every net of a task starts with. Auxiliary ones may follow.
HEADS: dict[Task, tuple[str, ...]] = {
    "affinities": ("x", "y", "z"),
    "semantic": ("soma", "axon", "dendrite", "glia", "vessel"),
    "clefts": ("cleft",),
    "partners": ("pre", "post"),
    "signs": ("inhibitory",),
    "defects": ("fold", "crack", "resin"),
    "aligner": ("source", "target"),
    "ffn": ("object",),
}
MYELIN = "myelin"
# These see one cleft's mask beside the image.
ATTENDING: tuple[Task, ...] = ("partners", "signs")
# These are not U-Nets.
RECURRENT: tuple[Task, ...] = ("aligner", "ffn")


def count_inputs(task: Task) -> int:
    return 2 if task in ATTENDING else 1
