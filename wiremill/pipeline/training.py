"""Train the net of a recipe, from whatever form its truth has."""

import re
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from wiremill.analysis.embeddings.recipe import EmbeddingRecipe
from wiremill.engine.settings import Settings, override, validate
from wiremill.engine.workers.pool import reuse_freed_memory
from wiremill.engine.yaml_files import read_mapping
from wiremill.errors import WiremillError
from wiremill.nets.tasks import Task
from wiremill.nets.training.recipe import NEEDS, Recipe, Volume
from wiremill.segmentation.learned.recipe import JoinRecipe
from wiremill.volumes.store import Store, to_url

if TYPE_CHECKING:
    from wiremill.nets.training.net_training import Training
    from wiremill.segmentation.learned.training import JoinTraining

AnyRecipe = Recipe | JoinRecipe | EmbeddingRecipe


def spec_url(spec: Path | str) -> str | None:
    """The URL of a spec in a bucket or on the web; None for one on this machine."""
    return to_url(spec) if re.match(r"(gs|s3|https?)://", str(spec)) else None


def load_recipe(spec: Path | str, overrides: Mapping[str, Any]) -> AnyRecipe:
    """Read a training spec from a file or a URL. Relative paths start from the spec's folder."""
    if not (url := spec_url(spec)):
        return _read_recipe(Path(spec), overrides)
    store, name = Store.holding(url)
    if (content := store.get(name)) is None:
        raise WiremillError(f"there is no spec at {url}")
    scheme, _, key = url.partition("//")
    # A spec's paths resolve on a disk, so it is read in a copy of its place, and they move back.
    with TemporaryDirectory(prefix="wiremill-") as folder:
        copy = Path(folder, *(part for part in key.split("/") if part != ".."))
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)
        try:
            return _moved(_read_recipe(copy, overrides), f"{to_url(folder)}/", f"{scheme}//")
        except WiremillError as error:
            raise WiremillError(str(error).replace(f"{folder}/", f"{scheme}//")) from None


def _moved(value: Any, old: str, new: str) -> Any:
    """Settings with the URL prefix `old` replaced by `new`, at any depth."""
    if isinstance(value, Settings):
        given = {key: _moved(getattr(value, key), old, new) for key in value.model_fields_set}
        return value.model_copy(update=given)
    if isinstance(value, list | tuple):
        return type(value)(_moved(item, old, new) for item in value)
    return value.replace(old, new, 1) if isinstance(value, str) else value


def _read_recipe(path: Path, overrides: Mapping[str, Any]) -> AnyRecipe:
    keys, folder = override(read_mapping(path), overrides), path.absolute().parent
    if keys.get("task") == "agglomeration":
        return validate(JoinRecipe, keys, folder)
    if keys.get("task") == "embeddings":
        return validate(EmbeddingRecipe, keys, folder)
    return validate(Recipe, keys, folder)


@contextmanager
def open_training(recipe: Recipe) -> Iterator["Training"]:
    from wiremill.nets.training.net_training import Training

    with _as_layers(recipe.task) as as_layers:
        yield Training(recipe, as_layers)


@contextmanager
def open_join_training(recipe: JoinRecipe) -> Iterator["JoinTraining"]:
    from wiremill.segmentation.learned.training import JoinTraining

    with _as_layers("affinities") as as_layers:
        yield JoinTraining(recipe, as_layers)


@contextmanager
def _as_layers(task: Task) -> Iterator[Callable[[Volume], Volume]]:
    """A function that makes layers of points and CREMI files. They last as long as the block."""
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
