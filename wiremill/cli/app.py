"""The commands, their arguments and their help."""

import io
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from wiremill.errors import WiremillError

app = typer.Typer(
    help="Turn serial-section electron microscopy into a wiring diagram.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


class Engine(StrEnum):
    airflow = "airflow"
    local = "local"


class Kind(StrEnum):
    image = "image"
    labels = "labels"
    affinities = "affinities"


SpecFile = Annotated[Path, Argument(metavar="SPEC", help="A YAML or JSON file.")]
Output = Annotated[str, Argument(metavar="OUTPUT", help="A run's folder, by path or URL.")]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in segment.threshold=0.3."),
]
EngineOption = Annotated[Engine, Option(help="Through Airflow, or in this process alone.")]
Workers = Annotated[int | None, Option(min=1, help="Processes on a machine. [default: its cores]")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]


@app.command()
def demo(
    folder: Annotated[Path, Argument(metavar="[DIR]")] = Path("wiremill-demo"),
    engine: EngineOption = Engine.airflow,
) -> None:
    """Simulate a small sample, reconstruct it with the real nets, and print the scores."""
    from wiremill.cli.demo import run_demo

    run_demo(folder, engine == Engine.local)


@app.command("import")
def import_(
    source: Annotated[
        str, Argument(help="Sections, a TIFF stack, FILE.h5:/data, Zarr, N5 or .npy.")
    ],
    dest: Annotated[str, Argument(help="A new folder, by path or URL.")],
    resolution: Annotated[str, Option(metavar="X,Y,Z", help="A voxel's size in nm.")],
    kind: Kind = Kind.image,
    offset: Annotated[str, Option(metavar="X,Y,Z", help="The first voxel's place.")] = "0,0,0",
) -> None:
    """Make a Precomputed layer. Arrays are z, y, x."""
    from wiremill.cli.volumes import import_layer

    import_layer(source, dest, resolution, kind.value, offset)


@app.command()
def check(spec: SpecFile, sets: Sets = None) -> None:
    """Validate a spec and its data, and print the plan."""
    from wiremill.cli.runs import checked_plan

    checked_plan(spec, sets or [])


@app.command()
def run(
    spec: SpecFile,
    sets: Sets = None,
    engine: EngineOption = Engine.airflow,
    workers: Workers = None,
    detach: Annotated[
        bool, Option("--detach", help="Start it on the service, and return.")
    ] = False,
) -> None:
    """Run a spec, or resume it."""
    from wiremill.cli.runs import run_spec

    run_spec(spec, sets or [], engine == Engine.local, workers, detach)


@app.command()
def status(output: Output, as_json: Json = False) -> None:
    """Show a run's progress, failures and time left, by stage."""
    from wiremill.cli.runs import show_status

    show_status(output, as_json)


@app.command()
def cancel(output: Output) -> None:
    """Stop the run that is writing a folder. Its finished tasks are kept."""
    from wiremill.cli.service import cancel_run

    cancel_run(output)


@app.command()
def evaluate(
    segmentation: Annotated[str, Argument(help="A layer of labels.")],
    truth: Annotated[str, Option(metavar="LAYER", help="True labels; 0 is left out.")],
    as_json: Json = False,
) -> None:
    """Score a segmentation: adapted Rand error, and variation of information in bits."""
    from wiremill.cli.volumes import evaluate_layer

    evaluate_layer(segmentation, truth, as_json)


@app.command()
def train(spec: SpecFile, sets: Sets = None) -> None:
    """Train or fine-tune a net, or resume its training."""
    from wiremill.cli.training import train_model

    train_model(spec, sets or [])


@app.command()
def schema(
    training: Annotated[bool, Option("--training", help="The training spec's.")] = False,
) -> None:
    """Print the JSON Schema of the run spec, for editors."""
    import json

    from wiremill.nets.recipe import Recipe
    from wiremill.pipeline.spec import Spec

    print(json.dumps((Recipe if training else Spec).model_json_schema(), indent=2))


@app.command()
def up(
    port: Annotated[int | None, Option(min=1, max=65535, help="[default: 8080, if free]")] = None,
) -> None:
    """Serve the embedded Airflow and its web UI on loopback, until interrupted."""
    from wiremill.cli.service import serve

    serve(port)


@app.command()
def worker(
    queue: Annotated[
        list[str] | None, Option(help="cpu, gpu, highmem or default; commas for several.")
    ] = None,
    serve_logs: Annotated[bool, Option("--serve-logs", help="Serve task logs to the UI.")] = False,
    ping: Annotated[bool, Option("--ping", help="Only check that a worker here answers.")] = False,
) -> None:
    """Work for a cluster."""
    from wiremill.service.launch import become_worker, ping_workers

    if ping:
        ping_workers()
    else:
        names = ",".join(queue or ["cpu"]).split(",")
        become_worker([name.strip() for name in names], serve_logs)


@app.command()
def secrets(file: Annotated[Path, Argument(metavar="[FILE]")] = Path(".env")) -> None:
    """Write new passwords and keys for docker-compose.yml."""
    from wiremill.cli.service import write_secrets

    write_secrets(file)


@app.command(
    context_settings={"allow_extra_args": True, "ignore_unknown_options": True},
    add_help_option=False,
)
def airflow(context: typer.Context) -> None:
    """Run an airflow command with wiremill's settings."""
    from wiremill.service.launch import become_airflow

    become_airflow(context.args)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="wiremill")
    except (WiremillError, OSError) as error:
        sys.exit(f"Error: {error}")
