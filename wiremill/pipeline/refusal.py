"""Tell the user what a run would cost them, before anything is touched."""

from collections.abc import Mapping, Sequence

from wiremill.engine.folder.record import Entries
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError
from wiremill.pipeline.resolving import ALL
from wiremill.proofreading.dependents import Dependents
from wiremill.units import duration


class RefusedError(WiremillError):
    """A run would replace finished results. `differences` has, for each step that `--redo` would
    have to name, the keys and inputs that differ."""

    def __init__(self, account: str, differences: Mapping[str, Sequence[str]]) -> None:
        super().__init__(account, differences)
        self.account, self.differences = account, differences

    @property
    def redo(self) -> list[str]:
        """The keys with which the run would go ahead."""
        return [ALL] if ALL in self.differences else list(self.differences)

    def with_command(self, command: str) -> str:
        """The message, ending in the whole command that would replace the results."""
        return f"{self.account}\nTo replace them: {command} {self._flags}"

    @property
    def _flags(self) -> str:
        return " ".join(f"--redo {key}" for key in self.redo)

    def __str__(self) -> str:
        advice = f"To replace them, add {self._flags}; in Airflow, that is the param redo."
        return f"{self.account}\n{advice}"


def refusal(
    folder: RunFolder, differences: Mapping[str, Mapping[str, str]], lost: Sequence[str]
) -> RefusedError:
    """The error for a run that would lose the finished stages `lost`.

    `differences` say why in words, by the step and by the key or input that differs.
    """
    entries = folder.require()["stages"]
    lines = [f"this would replace finished results in {folder.store}; nothing was changed."]
    lines += [f"  {key}: {text}" for key, texts in differences.items() for text in texts.values()]
    lines.append(f"What would go: {results_of(lost, entries)}.")
    dependents = dependents_of(folder, lost)
    lines += [f"The edited run {run} rests on them." for run in dependents.runs]
    lines += [f"The journal {journal} rests on them." for journal in dependents.journals]
    if dependents.journals:
        lines.append("No run replaces them until each such journal is moved away.")
    lines.append("To keep them, choose another output.")
    return RefusedError("\n".join(lines), {key: list(texts) for key, texts in differences.items()})


def check_dependents(folder: RunFolder, replaced: Sequence[str]) -> list[str]:
    """Refuse to replace a segmentation that a journal was made on. Returns notes on edited runs.

    A journal holds people's work, and means nothing without that segmentation.
    """
    dependents = dependents_of(folder, replaced)
    if dependents.journals:
        journals = " and ".join(map(str, dependents.journals))
        runs = "".join(f" The edited run {run} rests on it too." for run in dependents.runs)
        raise WiremillError(
            f"this would replace the segmentation on which {journals} was made; choose another "
            f"output, or move each journal away to give up that proofreading.{runs}"
        )
    return [
        f"The edited run {run} rests on the segmentation that is replaced. It keeps its own "
        "results, but can no longer be proofread or edited."
        for run in dependents.runs
    ]


def dependents_of(folder: RunFolder, stages: Sequence[str]) -> Dependents:
    """What rests on the folder's segmentation, if that is a result of one of `stages`."""
    entries = folder.entries()
    goes = any("segmentation" in entries[name]["outputs"] for name in stages)
    return Dependents.of(folder) if goes else Dependents()


def results_of(stages: Sequence[str], entries: Entries) -> str:
    """The results of `stages` in words, with the time that they took to make."""
    outputs = [name for stage in stages for name in entries[stage]["outputs"]]
    names = [name for name in outputs if not name.rpartition("/")[2][0].isdigit()]  # not scales
    seconds = sum(entries[stage].get("seconds", 0) for stage in stages)
    return f"{', '.join(names or stages)}, which took {duration(seconds)} to make"
