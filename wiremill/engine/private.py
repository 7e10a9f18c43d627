"""Files and folders that hold secrets, on machines that other people use too."""

import os
import stat
from pathlib import Path


def private_folder(folder: Path) -> Path:
    """Make a folder if need be. One that is another user's, or open to others, is an error."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
    facts = folder.lstat()
    if facts.st_uid != os.getuid() or not stat.S_ISDIR(facts.st_mode) or facts.st_mode & 0o077:
        raise PermissionError(f"{folder} must be a folder of your own that nobody else can enter")
    return folder


def write_private(path: Path, text: str) -> None:
    """Replace a file with one that only its owner can read."""
    draft = path.with_name(f".{path.name}.draft")
    draft.unlink(missing_ok=True)
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(text)
    draft.replace(path)
