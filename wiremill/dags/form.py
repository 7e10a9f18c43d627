"""The trigger form, made from the spec's models, and the way back from a run's conf to a spec."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from airflow.sdk import Param
from pydantic import TypeAdapter
from pydantic.fields import FieldInfo

from wiremill.engine.settings import dotted_keys, nested_model, override, validate
from wiremill.errors import WiremillError
from wiremill.pipeline.input_checks import sample_inputs
from wiremill.pipeline.model_settings import starter_defaults
from wiremill.pipeline.planning import REDO
from wiremill.pipeline.spec import STAGE_KEYS, Spec
from wiremill.pipeline.spec_files import read_one_spec

_PROMINENT = ("output", "inputs.tiles", "inputs.image", "inputs.affinities", "inputs.truth")


def form(stage_keys: Sequence[str]) -> dict[str, Param]:
    """The form's fields. An empty one keeps the spec file's value, or the default."""
    about = "The absolute path of a spec file. The fields below override it, or stand alone."
    params = {"spec": Param(None, about, type=["null", "string"], title="spec")}
    choice: dict[str, Any]
    if len(stage_keys) > 1:
        about = "Stages to run. Filling in one of a stage's fields also selects it."
        choice = {"examples": list(stage_keys), "items": {"type": "string"}}
        params["stages"] = Param(None, about, type=["null", "array"], title="stages", **choice)
    about = "Finished steps to make again, with all that follows from them. Their results go."
    choice = {"examples": [*stage_keys, "all"], "items": {"type": "string"}}
    params[REDO] = Param(None, about, type=["null", "array", "string"], title=REDO, **choice)
    for key, field in dotted_keys(Spec).items():
        section = key.partition(".")[0]
        absent = section in STAGE_KEYS and section not in stage_keys
        if not (absent or nested_model(field.annotation) or key == "format_version"):
            params[key] = _param(key, field, None if key in _PROMINENT else section)
    about = "Processes for each batch. By default, one for each core."
    options: dict[str, Any] = {"minimum": 1, "section": "limits", "title": "workers"}
    return params | {"workers": Param(None, about, type=["null", "integer"], **options)}


def _param(key: str, field: FieldInfo, section: str | None) -> Param:
    schema = TypeAdapter(field.annotation or str).json_schema()
    kind = schema.get("anyOf", [schema])[0]["type"]
    options: dict[str, Any] = {"type": ["null", kind], "title": key}
    options |= {"section": section} if section else {}
    text = field.description or ""
    if not field.is_required() and field.default is not None:
        text += f" Default: {json.dumps(starter_defaults().get(key, field.default))}."
    return Param(None, text.replace("`", ""), **options)


def resolve_conf(conf: Mapping[str, Any], implied: Sequence[str]) -> dict[str, Any]:
    """The keys of the spec that a run's conf gives, with absolute paths, and `redo`.

    A conf is a spec, with plain or dotted keys, laid over the file that its key `spec` names.
    """
    typed = {key: _split_lines(value) for key, value in conf.items()}
    given = {key: value for key, value in typed.items() if value not in (None, "", [])}
    keys, base, redo = {}, None, given.pop(REDO, [])
    if name := given.pop("spec", None):
        path = Path(name.strip()).expanduser()
        if not path.is_absolute():
            raise WiremillError(f"spec must be an absolute path, not {name!r}")
        keys, base = read_one_spec(path), path.parent
    keys = override(keys, {key: {} for key in (*implied, *given.pop("stages", ()))})
    plain_first = sorted(given.items(), key=lambda item: item[0].count("."))
    spec = validate(Spec, override(keys, dict(plain_first)), base)
    sample_inputs(spec)
    redo = _split_lines([redo]) if isinstance(redo, str) else redo
    return spec.written | {REDO: redo}


def _split_lines(value: Any) -> Any:
    """A list's items. The form sends lines of text, and one may hold all of `[x, y, z]`."""
    if isinstance(value, list) and all(isinstance(line, str) for line in value):
        return re.findall(r"[^\s,\[\]]+", " ".join(value))
    return value
