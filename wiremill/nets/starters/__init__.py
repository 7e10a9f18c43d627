"""The models that come with wiremill. Any release may replace them."""

import re
from pathlib import Path

from wiremill.errors import WiremillError, note
from wiremill.nets.voxels import is_isotropic
from wiremill.volumes.box import Resolution

STARTER = "starter"
FOLDER = Path(__file__).parent


def names_starter(name: str) -> bool:
    """Whether a model's name in a spec means the starter. Stored specs may have `starter@N`."""
    if numbered := re.fullmatch(rf"{STARTER}@\d+", name):
        note(f"{name} is read as {STARTER}, as a release has only its own starter models")
    return bool(numbered) or name == STARTER


def holds(url: str) -> bool:
    """Whether `url` is a starter's."""
    return url.startswith(f"file://{FOLDER}/")


def starter_url(task: str, voxel: Resolution | None = None) -> str:
    """The starter's file. A task may have a second one, for (z, y, x) voxels near to cubes."""
    names = [f"{task}-isotropic", task] if voxel and is_isotropic(voxel) else [task]
    files = (FOLDER / f"{name}.safetensors" for name in names)
    if not (file := next((file for file in files if file.exists()), None)):
        raise WiremillError(f"there is no starter for {task}; `wiremill train` makes a model")
    return f"file://{file}"
