"""Print a plan: its volume, its steps, and what they will cost."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from wiremill.cli.display import out, print_table
from wiremill.engine.marks import Marks
from wiremill.engine.plan import Plan
from wiremill.engine.stage import Stage
from wiremill.pipeline.bill import Requests, bill_for, requests_of
from wiremill.pipeline.spec import STEPS
from wiremill.pipeline.storage import Prices
from wiremill.units import duration, size
from wiremill.volumes.box import describe


def print_plan(plan: Plan, notes: list[str]) -> None:
    layers = [layer for stage in plan.stages for layer in stage.layers()]
    layers.sort(key=lambda layer: layer.resolution)
    feeds = (feed for stage in plan.stages[:1] for feed in stage.feeds())
    volumes = [(feed.box, feed.layer.resolution) for feed in feeds]
    for box, voxel in [*volumes, *((layer.bounds, layer.resolution) for layer in layers)][:1]:
        out.print(f"Volume  {describe(box.shape)} voxels of {describe(voxel)} nm")
    out.print(f"Output  {plan.folder.store}\n")
    if plan.stages:
        _print_steps(plan)
    else:
        out.print("There is nothing to do.")
    planned = {stage.name for stage in plan.stages}
    steps = ((key, step["stages"]) for key, step in plan.changes.steps.items() if key in STEPS)
    if kept := [key for key, stages in steps if planned.isdisjoint(stages)]:
        out.print(
            f"Finished, and kept: {', '.join(kept)}. Keys that the spec leaves out stay as they "
            "were; --redo KEY makes a step again, with today's defaults and models."
        )
    for note in notes:
        out.print(f"Note: {note}")
    out.print()


class _Estimate(NamedTuple):
    """What some stages cost. `seconds` are for the tasks that are `left`."""

    tasks: int
    left: int
    storage: float
    seconds: float


def _print_steps(plan: Plan) -> None:
    rows, estimates = [], {stage.name: _estimate(stage, plan) for stage in plan.stages}
    for key, stages in _stages_by_step(plan):
        cost = _total(estimates[stage.name] for stage in stages)
        memory = max(wave.memory for stage in stages for wave in stage.waves())
        figures = size(memory), size(cost.storage), duration(cost.seconds)
        rows.append([key, f"{cost.tasks:,}", f"{cost.left:,}", *figures])
    total = _total(estimates.values())
    rows.append(["total", "", "", "", size(total.storage), duration(total.seconds)])
    print_table(["Step", "Tasks", "To do", "Memory a task", "Storage", "Core time"], rows)
    out.print("Memory, storage and time are estimates.")
    prices = Prices(**plan.spec["prices"])
    if plan.folder.store.path is None or prices != Prices():
        _print_bill(plan, estimates, prices)


def _stages_by_step(plan: Plan) -> Iterator[tuple[str, list[Stage]]]:
    """The key of each step that has work to do, with its stages in the plan."""
    for key, step in plan.changes.steps.items():
        if stages := [stage for stage in plan.stages if stage.name in step["stages"]]:
            yield key, stages


def _estimate(stage: Stage, plan: Plan) -> _Estimate:
    tasks, left, seconds = 0, 0, 0.0
    for wave in stage.waves():
        done = 0 if stage.name in plan.changes.replaced else Marks.of(stage, wave).done()
        tasks, left = tasks + wave.count, left + wave.count - done
        seconds += (wave.count - done) * wave.seconds
    return _Estimate(tasks, left, stage.storage(), seconds)


def _total(estimates: Iterable[_Estimate]) -> _Estimate:
    return _Estimate(*map(sum, zip(*estimates, strict=True)))


def _print_bill(plan: Plan, estimates: Mapping[str, _Estimate], prices: Prices) -> None:
    """Print the requests that each step has left, and the whole bill. `estimates` are by stage."""

    def left_of(stage: Stage) -> np.ndarray:
        cost = estimates[stage.name]
        return np.multiply(requests_of(stage), cost.left / cost.tasks)

    left = {key: sum(map(left_of, stages), np.zeros(2)) for key, stages in _stages_by_step(plan)}
    left["total"], rows = sum(left.values(), np.zeros(2)), []
    for key, counts in left.items():
        price = bill_for(Requests(*counts), 0, 0, prices).requests
        rows.append([key, *(f"{count:,.0f}" for count in counts), f"${price:,.2f}"])
    out.print()
    print_table(["Requests", "Writes", "Reads", "Cost"], rows)
    total = _total(estimates.values())
    bill = bill_for(Requests(*left["total"]), total.seconds, total.storage, prices)
    out.print(
        f"Estimated bill: ${bill.requests + bill.compute:,.2f}, of which ${bill.compute:,.2f} is "
        f"for cores; and ${bill.month:,.2f} a month for storage. The spec's `prices` set the rates."
    )
