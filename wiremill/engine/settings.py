"""Strict settings models, and the errors that they give."""

import difflib
import os
import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from wiremill.errors import WiremillError, note
from wiremill.volumes.store import as_spelt, to_url


class Settings(BaseModel):
    """Unknown keys are errors, and a field's docstring is its help text."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,  # a folder may be named 2024
        validate_default=True,  # so that a default and the same value written out hash alike
    )

    retired: ClassVar[tuple[str, ...]] = ()
    """Keys that are gone, but that stored specs and runs may hold."""

    @model_validator(mode="before")
    @classmethod
    def _without_retired(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            return keys
        for key in filter(keys.get, cls.retired):
            note(f"the key {key} is ignored, as it no longer exists; finished steps are kept")
        return {key: value for key, value in keys.items() if key not in cls.retired}


def locate(location: str, info: ValidationInfo) -> str:
    """The URL of a path in a spec. Relative paths start from the folder of the spec's file."""
    base = (info.context or {}).get("base")
    if not location.strip():
        raise ValueError("is empty")
    if base is None and not re.match(r"/|~|\w+://(?!\.)", location):
        raise ValueError(
            f"{location!r} must be an absolute path or a URL when no spec file is given"
        )
    try:
        return as_spelt(to_url(location.strip(), base))
    except WiremillError as error:
        raise ValueError(str(error)) from None


def three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise ValueError("must be three numbers, as in [x, y, z]")
    return value


def _box(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 6:
        raise ValueError("must be six whole numbers, as in [x0, y0, z0, x1, y1, z1]")
    return value


def _not_empty(corners: tuple[int, ...]) -> tuple[int, ...]:
    if any(a >= b for a, b in zip(corners[:3], corners[3:], strict=True)):
        raise ValueError(f"{list(corners)} is empty: it is [x0, y0, z0, x1, y1, z1]")
    if max(map(abs, corners)) >= 1 << 31:
        raise ValueError("must lie within 2**31")
    return corners


Corners = Annotated[
    tuple[int, int, int, int, int, int], BeforeValidator(_box), AfterValidator(_not_empty)
]
Location = Annotated[str, AfterValidator(locate)]
Count = Annotated[int, Field(gt=0, lt=1 << 31)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Length = Annotated[float, Field(gt=0)]
Size = Annotated[tuple[Count, Count, Count], BeforeValidator(three)]
VoxelSize = Annotated[tuple[Length, Length, Length], BeforeValidator(three)]
S = TypeVar("S", bound=Settings)


def count_from_environment(name: str) -> int | None:
    text = os.environ.get(name, "").strip()
    if text and not (text.isdecimal() and int(text)):
        raise WiremillError(f"{name} must be a whole number above 0, not {text!r}")
    return int(text) if text else None


def override(keys: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `keys` with each dotted key set. Mappings are merged, and None removes a key."""
    merged = dict(keys)
    for path, value in overrides.items():
        key, dot, rest = str(path).partition(".")
        change = {rest: value} if dot else value
        if isinstance(change, Mapping):
            present = merged.get(key)
            merged[key] = override(present if isinstance(present, Mapping) else {}, change)
        elif change is None:
            merged.pop(key, None)
        else:
            merged[key] = change
    return merged


def dotted(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Nested keys as dotted ones."""
    flat: dict[str, Any] = {}
    for key, value in keys.items():
        if isinstance(value, Mapping):
            flat |= {f"{key}.{inner}": leaf for inner, leaf in dotted(value).items()}
        else:
            flat[key] = value
    return flat


def validate(model: type[S], keys: Mapping[str, Any], base: Path | None) -> S:
    """Fill `model`, or raise one error that names each key at fault."""
    try:
        return model.model_validate(keys, context={"base": base})
    except ValidationError as error:
        faults = error.errors()
    # A misspelt key also makes the right one look absent: report the cause alone.
    unknown = [fault for fault in faults if fault["type"] == "extra_forbidden"]
    raise WiremillError("; ".join(_explain(model, fault) for fault in unknown or faults))


def _explain(model: type[Settings], fault: Any) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        return f"unknown key {key}{_suggestion(model, fault['loc'])}"
    if fault["type"] == "missing":
        return f"{key} is required"
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}".removeprefix(": ")
    if fault["type"] == "model_type":
        return f"{key} must hold keys and values; {{}} takes the defaults"
    return f"{key} {fault['msg'].removeprefix('Input ')}, not {fault['input']!r:.60}"


def _suggestion(model: type[Settings], place: tuple[str | int, ...]) -> str:
    *parents, typed = (str(part) for part in place if not isinstance(part, int))
    prefix = "".join(f"{part}." for part in parents)
    known = list(dotted_keys(model))
    siblings = [key for key in known if key.rpartition(".")[0] == prefix[:-1]]
    near = difflib.get_close_matches(typed, [key.removeprefix(prefix) for key in siblings], 1)
    elsewhere = [key for key in known if key.endswith(f".{typed}") or key == typed]
    if near or elsewhere:
        return f" (did you mean {prefix + near[0] if near else elsewhere[0]}?)"
    return f" (the keys there are {', '.join(key.removeprefix(prefix) for key in siblings)})"


def dotted_keys(model: type[Settings]) -> dict[str, Any]:
    """The pydantic field of every key of `model`, the nested ones included."""
    fields: dict[str, Any] = {}
    for name, field in model.model_fields.items():
        fields[name] = field
        if inner := nested_model(field.annotation):
            fields |= {f"{name}.{key}": value for key, value in dotted_keys(inner).items()}
    return fields


def nested_model(annotation: Any) -> type[Settings] | None:
    """The settings model inside an annotation such as `X`, `X | None` or `list[X]`."""
    for candidate in (annotation, *typing.get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, Settings):
            return candidate
    return None
