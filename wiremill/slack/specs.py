"""From a spec that was named or attached, to one that stays within the roots."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from wiremill.engine.settings import override, validate
from wiremill.engine.yaml_files import as_mapping, parse_document, read_document
from wiremill.errors import WiremillError, blaming
from wiremill.pipeline import seuron
from wiremill.pipeline.spec import Spec
from wiremill.slack.reach import confine, confine_layer
from wiremill.slack.roots import Roots
from wiremill.volumes.store import to_url


@dataclass(frozen=True)
class Checked:
    """What `wiremill check` prints for a spec, and the DAG and the conf that would run it.

    A `refusal` says what finished work that run would replace, which nobody has asked for.
    """

    text: str
    dag: str
    conf: dict[str, Any]
    refusal: str = ""

    def warning_of(self, warnings: Iterable[str]) -> Self:
        lines = "".join(f"Warning: {warning}.\n" for warning in warnings)
        return replace(self, text=lines + self.text)


@dataclass(frozen=True)
class Draft:
    """A spec's keys, whose relative paths start from `base`.

    `origin` is the file that they were read from, with its time of writing.
    """

    keys: dict[str, Any]
    base: Path | None
    warnings: tuple[str, ...] = ()
    origin: tuple[str, int] | None = None

    @classmethod
    def named(cls, name: str, roots: Roots) -> Self:
        file = roots.locate(name)
        if file.path is None:
            raise WiremillError("a spec must be attached, or be a file on the bot's machine")
        if not file.path.is_file():
            raise WiremillError(f"there is no file {file}")
        origin = str(file.path), file.path.stat().st_mtime_ns
        draft = cls._of(read_document(file.path), file.path.name, file.path.parent, roots)
        return replace(draft, origin=origin)

    @classmethod
    def attached(cls, name: str, content: bytes, roots: Roots) -> Self:
        file = Path(Path(name).name)
        return cls._of(parse_document(content, file), file.name, roots.base, roots)

    @classmethod
    def _of(cls, document: Any, name: str, base: Path | None, roots: Roots) -> Self:
        if not seuron.is_parameters(document):
            return cls(as_mapping(document, Path(name)), base)
        entry, *others = document if isinstance(document, list) else [document]
        if others:
            raise WiremillError(f"{name} lists several runs; send each by itself")
        path = (base or Path("/")) / name
        if "AFF_PATH" in entry:  # translating may open it
            with blaming("AFF_PATH"):
                confine_layer(to_url(str(entry["AFF_PATH"]), path.parent), roots)
        (keys,), warnings = seuron.translate(entry, path)
        return cls(keys, base, tuple(warnings))

    def check_current(self) -> None:
        if self.origin:
            file, written = self.origin
            if Path(file).exists() and Path(file).stat().st_mtime_ns != written:
                raise WiremillError(
                    f"{file} has changed since I read it; name it again, with any KEY=VALUE"
                )

    def confined(self, overrides: Mapping[str, Any], roots: Roots) -> Self:
        """The spec with `overrides` and absolute paths, all admitted. Unset keys stay unset."""
        spec = validate(Spec, override(self.keys, overrides), self.base)
        confine(spec, roots)
        return replace(self, keys=spec.written)
