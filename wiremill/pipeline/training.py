"""Train the net of a recipe, from whatever form its truth has."""

import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from wiremill.engine.pool import reuse_freed_memory
from wiremill.engine.settings import override, validate
from wiremill.engine.yaml_files import read_mapping
from wiremill.errors import WiremillError
from wiremill.nets.tasks import Task
from wiremill.nets.training.recipe import NEEDS, Recipe, Volume
from wiremill.segmentation.learned.recipe import JoinRecipe
from wiremill.volumes.store import Store, to_url

if TYPE_CHECKING:
    from wiremill.nets.training.loop import Training
    from wiremill.segmentation.learned.training import JoinTraining


def load_recipe(path: Path, overrides: Mapping[str, Any]) -> Recipe | JoinRecipe:
    keys, folder = override(read_mapping(path), overrides), path.absolute().parent
    if keys.get("task") == "agglomeration":
        return validate(JoinRecipe, keys, folder)
    return validate(Recipe, keys, folder)


@contextmanager
def open_training(recipe: Recipe) -> Iterator["Training"]:
    from wiremill.nets.training.loop import Training

    with _as_layers(recipe.task) as as_layers:
        yield Training(recipe, as_layers)


@contextmanager
def open_join_training(recipe: JoinRecipe) -> Iterator["JoinTraining"]:
    from wiremill.segmentation.learned.training import JoinTraining

    with _as_layers("affinities") as as_layers:
        yield JoinTraining(recipe, as_layers)


@contextmanager
def _as_layers(task: Task) -> Iterator[Callable[[Volume], Volume]]:
    """Layers that are made from points or CREMI files last as long as the block."""
    from wiremill.synapses.cremi import from_cremi
    from wiremill.synapses.truth import from_points

    def as_layers(given: Volume) -> Volume:
        store = Store(to_url(folder)) / uuid.uuid4().hex
        volume = from_cremi(given, store / "cremi") if given.cremi else given
        if lacking := [key for key in NEEDS[task] if not volume.gives(key)]:
            raise WiremillError(f"{Store(str(given.cremi))} has no {lacking[0]}")
        if "clefts" in NEEDS[task] and not volume.clefts:
            return from_points(volume, store, task == "clefts")
        return volume

    reuse_freed_memory()
    with TemporaryDirectory(prefix="wiremill-") as folder:
        yield as_layers
