"""What a step is: a key of the spec, with the function that plans it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from wiremill.engine.settings import Settings
from wiremill.engine.stage import Stage
from wiremill.pipeline.planner import Planner


@dataclass(frozen=True)
class Step:
    """A key of the spec: the function that plans it, and all `stages` that it may add, in order.

    Each function takes the planner and the step's settings. The other fields tell when a finished
    step is kept; see `pipeline.reuse`. The layers that its stages read count without being named.

    - `defaults`: gives the values that its models choose for keys that the spec leaves out.
    - `optional`: the roles of layers that it reads only if a spec has them.
    - `sources`: gives its other inputs, such as files, each as a digest under a name for users.
    - `ignored`: the keys of its settings that change no result, or that `sources` stand for.
    - `grows`: whether an input, given by its name and recorded value, has only been added to. The
      step then goes on unasked.
    - `renews`: it only restates other results, so it may replace its own unasked.
    - `if_kept`: tells the planner what later steps need to know, as `plan` would have.
    """

    plan: Callable[[Planner, Any], object]
    stages: tuple[type[Stage], ...]
    defaults: Callable[[Planner, Any], Mapping[str, Any]] = lambda planner, settings: {}
    optional: tuple[str, ...] = ()
    sources: Callable[[Planner, Any], Mapping[str, Any]] = lambda planner, settings: {}
    ignored: tuple[str, ...] = ()
    grows: Callable[[Planner, Any, str, Any], bool] = lambda planner, settings, name, before: False
    renews: bool = False
    if_kept: Callable[[Planner, Any], object] = lambda planner, settings: None

    def keep(self, planner: Planner, stages: list[str], settings: Settings) -> None:
        """Have the planner take the finished step, with its recorded `stages`, as it is."""
        for name in stages:
            planner.keep(name)
        self.if_kept(planner, settings)


def net_step(plan: Callable[[Planner, Any], object], *stages: type[Stage]) -> Step:
    """A step that only runs a net over the image."""
    ignored = "chunk_size", "external.trusted"
    return Step(plan, stages, optional=MASKS, sources=image_view, ignored=ignored)


MASKS = ("input_mask", "output_mask")


def is_new(planner: Planner, settings: object, name: str, before: Any) -> bool:
    """The `grows` of a step whose result only gains by an input that it did not have."""
    return before is None


def image_view(planner: Planner, settings: object = None) -> dict[str, Any]:
    """The sources of a step with nets: how they are shown the image."""
    return {"inputs.invert": bool(planner.inputs.invert)}
