"""The commands `layers` and `motifs`."""

import json

import numpy as np

from wiremill.analysis.results import read_result, write_result
from wiremill.cli.display import err, libraries_aside, out, print_table
from wiremill.engine.folder.run_folder import RunFolder
from wiremill.errors import WiremillError, note
from wiremill.volumes.authorship import replacing
from wiremill.volumes.box import Resolution, flip
from wiremill.volumes.csv_files import to_csv
from wiremill.volumes.store import Store, to_url

_MANY = 50_000  # connections, which take some minutes


def show_layers(
    source: str, resolution: str | None, pia: str | None, to: str | None, as_json: bool
) -> None:
    from wiremill.analysis.cortical_layers.fitting import direction, find_layers
    from wiremill.analysis.cortical_layers.model import LAYERS
    from wiremill.analysis.cortical_layers.picture import draw_layers
    from wiremill.analysis.cortical_layers.tessellation import strays
    from wiremill.analysis.somata import read_somata

    with libraries_aside(), replacing(dest := destination(source, to, LAYERS), LAYERS) as draft:
        towards = _towards(pia) if pia else None
        points, ids = read_somata(to_url(source), _voxel(resolution) if resolution else None)
        layers = find_layers(points, towards)
        if (far := strays(points)).any():
            note(
                f"{far.sum():,} somata lie far from the rest, and are neither fitted nor drawn; "
                f"the first is row {far.argmax() + 1} of the data"
            )
        names, depths = layers.layer_of(points), layers.depth_of(points)
        counts = [int((names == name).sum()) for name in layers.names]
        write_result(draft, LAYERS, layers.to_json() | {"somata": counts})
        draft.put("layers.png", draw_layers(layers, points[~far]))
        draft.put("somata.csv", _somata_csv(points, ids, names, depths))
    if as_json:
        print(json.dumps(read_result(dest, LAYERS), indent=2))
    elif len(layers.borders):
        widths = ["", *(f"{nm / 1000:,.0f}" for nm in np.diff(layers.borders)), ""]
        rows = zip(layers.names, widths, (f"{count:,}" for count in counts), strict=True)
        print_table(["Cortical layer", "Thickness (µm)", "Somata"], rows)
        if not pia:
            side = direction(-layers.arcs.axes[2])
            out.print(f"The pia is taken to lie towards {side}; if not, give --pia.")
    for warning in layers.warnings:
        err.print(f"Warning: {warning}.")
    (err if as_json else out).print(f"Wrote layers.png, layers.json and somata.csv in {dest}.")


def _somata_csv(
    points: np.ndarray, ids: np.ndarray | None, names: np.ndarray, depths: np.ndarray
) -> bytes:
    columns = {} if ids is None else {"root_id": ids.tolist()}
    for name, values in zip(("x_nm", "y_nm", "z_nm", "depth_nm"), (*points.T, depths), strict=True):
        columns[name] = ["" if np.isnan(nm) else round(nm) for nm in values.tolist()]
    return to_csv([*columns, "layer"], zip(*columns.values(), names, strict=True))


def show_motifs(
    source: str,
    cells: str | None,
    min_synapses: int,
    shuffles: int,
    seed: int,
    to: str | None,
    as_json: bool,
) -> None:
    from wiremill.analysis.motif_picture import draw_motifs
    from wiremill.analysis.motifs import MOTIFS, compare_motifs

    with libraries_aside(), replacing(dest := destination(source, to, MOTIFS), MOTIFS) as draft:
        result = compare_motifs(_edges(source, cells, min_synapses), shuffles, seed)
        write_result(draft, MOTIFS, result | {"min_synapses": min_synapses})
        draft.put("motifs.png", draw_motifs(result))
    if as_json:
        print(json.dumps(read_result(dest, MOTIFS), indent=2))
    else:
        out.print(f"{result['cells']:,} cells, {result['connections']:,} connections\n")
        rows = (
            [name, f"{row['observed']:,}", f"{row['expected']:,.1f}", f"{row['p']:.2g}"]
            for name, row in result["triads"].items()
        )
        print_table(["Triad", "Observed", "By chance", "p"], rows)
        out.print("", *result["statement"], sep="\n")
    (err if as_json else out).print(f"Wrote motifs.png and motifs.json in {dest}.")


def _edges(source: str, cells: str | None, min_synapses: int) -> np.ndarray:
    """The (n, 2) connections between different cells, which are numbered in the order of ids."""
    from wiremill.analysis.somata import read_cell_ids
    from wiremill.synapses.query import Connectome

    table = Connectome(source).connections()
    pre, post, weight = (table[name].to_numpy() for name in ("pre_id", "post_id", "weight"))
    ends = np.column_stack([pre, post])[(pre != post) & (weight >= min_synapses)]
    if cells:
        listed = np.setdiff1d(read_cell_ids(to_url(cells)), np.zeros(1, np.uint64))
        if absent := np.count_nonzero(~np.isin(listed, np.append(pre, post))):
            note(
                f"{absent:,} of the {len(listed):,} cells of {cells} have no synapse in {source}; "
                "if that is unexpected, check that the ids are of one version of the segmentation"
            )
        ends = ends[np.isin(ends, listed).all(1)]
    if not len(ends):
        among = f" between the cells of {cells}" if cells else " between two cells"
        raise WiremillError(f"{source} has no connection of {min_synapses} or more synapses{among}")
    if len(ends) > _MANY:
        note(f"{len(ends):,} connections take long; --cells, --min-synapses or --shuffles can help")
    return np.unique(ends, return_inverse=True)[1].reshape(-1, 2)


def destination(source: str, to: str | None, name: str) -> Store:
    folder = RunFolder.at(to_url(source))
    usual = folder.store / "analysis" / name if folder.record() else Store(to_url(name))
    return Store(to_url(to)) if to else usual


def _voxel(text: str) -> Resolution:
    try:
        x, y, z = map(float, text.split(","))
        if all(0 < nm < np.inf for nm in (x, y, z)):
            return flip((x, y, z))
    except ValueError:
        pass
    raise WiremillError(f"--resolution must be three numbers above 0, X,Y,Z, not {text!r}")


def _towards(text: str) -> np.ndarray:
    if text not in (sides := ["+x", "+y", "+z", "-x", "-y", "-z"]):
        raise WiremillError(f"--pia must be one of {', '.join(sides)}, not {text!r}")
    return np.vstack([np.eye(3), -np.eye(3)])[sides.index(text)]
