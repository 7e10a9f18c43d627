"""The key `copies`: write results to places outside the run's folder too."""

from wiremill.engine.folder.run_folder import RunFolder
from wiremill.engine.settings import Location, Settings
from wiremill.errors import WiremillError, blaming
from wiremill.pipeline.copies_stage import Copies
from wiremill.pipeline.planner import Planner
from wiremill.pipeline.step import Step
from wiremill.volumes.store import Store


class CopySettings(Settings):
    """Layers to write elsewhere too. Each place is new, empty, or this run's earlier copy."""

    supervoxels: Location | None = None
    """Where to put the supervoxels."""
    segmentation: Location | None = None
    """Where to put the segmentation."""


def plan(planner: Planner, settings: CopySettings) -> None:
    wanted = settings.model_dump(exclude_none=True)
    folder, urls = RunFolder(planner.output), list(wanted.values())
    stage = Copies(
        output=planner.output,
        sources=tuple(map(planner.feed, wanted)),
        places=tuple(urls),
    )
    with blaming("copies"):
        if len(set(urls)) < len(urls):
            raise WiremillError("the two layers need a place each")
        for place in map(Store, urls):
            place.check_writable()
            others = (planner.output.url, *(url for url in urls if url != place.url))
            if any(_within(url, place.url) or _within(place.url, url) for url in others):
                raise WiremillError(f"{place} must lie apart from the output and from other copies")
            if next(place.names(), None) and not _may_use(place, stage, folder):
                raise WiremillError(f"{place} holds files that this run did not copy there")
    planner.add(stage)


def _within(url: str, folder: str) -> bool:
    return f"{url}/".startswith(f"{folder}/")


def _may_use(place: Store, stage: Copies, folder: RunFolder) -> bool:
    """Whether `place` holds this folder's copy, or the very one that `stage` would write.

    Where a project was duplicated and the place was not, it stays the original's.
    """
    try:
        made = place.get_json("provenance")["processing"][0]["method"]
        owner, fingerprint = made["of"], made["fingerprint"]
    except (WiremillError, LookupError, TypeError):
        return False
    if owner == folder.store.url or fingerprint == stage.fingerprint:
        return True
    recorded = entry["fingerprint"] if (entry := folder.entries().get(stage.name)) else None
    moved = place.url not in made["places"] or RunFolder.at(owner).record() is None
    return fingerprint == recorded and moved


def _lost(planner: Planner, settings: CopySettings) -> dict[str, bool]:
    """Which copies have gone. They lie outside the folder, where no search for damage looks."""
    were_made = Copies.name in planner.recorded
    places = settings.model_dump(exclude_none=True).items()
    return {f"lost {name}": were_made and not Store(url).get("info") for name, url in places}


COPIES_STEP = Step(plan, (Copies,), sources=_lost, renews=True)
