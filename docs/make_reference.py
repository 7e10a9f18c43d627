"""Print docs/reference/spec.md from the settings models. `make docs` runs it."""

import json

from wiremill.analysis.embeddings.recipe import EmbeddingRecipe
from wiremill.cluster_mgmt.settings import ClusterSettings
from wiremill.engine.settings import Settings, dotted_keys, nested_model
from wiremill.nets.inference.settings import InferenceSettings
from wiremill.nets.training.recipe import Recipe
from wiremill.pipeline.model_settings import starter_defaults
from wiremill.pipeline.spec import Spec
from wiremill.segmentation.learned.recipe import JoinRecipe
from wiremill.slack.settings import BotSettings

INTRODUCTION = """\
# Spec reference

Files are YAML or JSON. Unknown keys are errors. Paths are relative to the file, and any may be a
`file://`, `gs://` or `s3://` URL. Sizes and points are x, y, z. `--set KEY=VALUE` overrides a key,
and `--set KEY=null` removes it. `wiremill schema` prints the JSON Schema, for editors.
`make docs` generates this page from the models."""


def shared_keys() -> tuple[str, ...]:
    """The dotted keys of a run spec that a step with a net has from `InferenceSettings`."""
    fields = dotted_keys(Spec).items()
    models = {key: nested_model(field.annotation) for key, field in fields}
    nets = [key for key, model in models.items() if model and issubclass(model, InferenceSettings)]
    return tuple(f"{net}.{key}" for net in nets for key in dotted_keys(InferenceSettings))


def table(model: type[Settings], without: tuple[str, ...] = ()) -> str:
    """A row for each key of `model`, but for those that begin as one of `without` does."""
    lines = ["| Key | Default | Meaning |", "|---|---|---|"]
    for key, field in dotted_keys(model).items():
        if key.startswith(("validation.", *without)):
            continue
        inner = nested_model(field.annotation)
        meaning = field.description or (inner and inner.__doc__) or ""
        if inner and issubclass(inner, InferenceSettings):
            meaning += " It also has [the keys of a net](#the-keys-of-a-net)."
        if field.is_required():
            default = "required"
        else:
            value = starter_defaults().get(key, field.default) if model is Spec else field.default
            default = "" if inner or value is None else f"`{json.dumps(value)}`"
        lines.append(f"| {f'**`{key}`**' if inner else f'`{key}`'} | {default} | {meaning} |")
    return "\n".join(lines)


def page() -> str:
    parts = [
        INTRODUCTION,
        "## Run spec",
        "A step runs when its key is present; `{}` takes the defaults. Each layer that a step "
        "needs is\neither given under `inputs` or made by an earlier step.",
        table(Spec, shared_keys()),
        "## The keys of a net",
        "`align.defects`, `affinities`, `semantic` and `synapses` each have these, as in "
        "`affinities.model`.",
        table(InferenceSettings),
        "## Training spec",
        "`volumes` and `validation` are lists.",
        table(Recipe),
        "With the task `agglomeration`, the keys are these. Those under `volumes` and `augment` "
        "are as above.",
        table(JoinRecipe, ("volumes.", "augment.")),
        "With the task `embeddings`, they are these.",
        table(EmbeddingRecipe),
        "## Cluster file",
        "`groups` is a list.",
        table(ClusterSettings),
        "## Slack bot",
        table(BotSettings),
    ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    print(page())
