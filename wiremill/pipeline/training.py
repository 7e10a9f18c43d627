"""Train the net of a recipe, from whatever form its truth has."""

import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from wiremill.engine.pool import reuse_freed_memory
from wiremill.engine.settings import override, validate
from wiremill.engine.yaml_files import read_mapping
from wiremill.errors import WiremillError
from wiremill.nets.training.recipe import NEEDS, Recipe, Volume
from wiremill.volumes.store import Store, to_url

if TYPE_CHECKING:
    from wiremill.nets.training.loop import Training


def load_recipe(path: Path, overrides: Mapping[str, Any]) -> Recipe:
    return validate(Recipe, override(read_mapping(path), overrides), path.absolute().parent)


@contextmanager
def open_training(recipe: Recipe) -> Iterator["Training"]:
    """Layers that are made from points or CREMI files last as long as the block."""
    from wiremill.nets.training.loop import Training
    from wiremill.synapses.cremi import from_cremi
    from wiremill.synapses.truth import from_points

    def as_layers(given: Volume) -> Volume:
        store = Store(to_url(folder)) / uuid.uuid4().hex
        volume = from_cremi(given, store / "cremi") if given.cremi else given
        if lacking := [key for key in NEEDS[recipe.task] if not volume.gives(key)]:
            raise WiremillError(f"{Store(str(given.cremi))} has no {lacking[0]}")
        if "clefts" in NEEDS[recipe.task] and not volume.clefts:
            return from_points(volume, store, recipe.task == "clefts")
        return volume

    reuse_freed_memory()
    with TemporaryDirectory(prefix="wiremill-") as folder:
        yield Training(recipe, as_layers)
