"""Quality control of a montage, after Mahalingam et al. 2021."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np

from wiremill.alignment.regularised_solver import pair_medians, placed
from wiremill.alignment.settings import StitchSettings
from wiremill.alignment.stitching.montage_solve import Montage
from wiremill.alignment.stitching.tile_pairs import neighbours, overlaps
from wiremill.alignment.tiles.listing import Section
from wiremill.volumes.rows import Rows, components

_RESIN = 0.35  # of the texture that the section's richer tiles have
_NAMED = 4  # tiles in one message


def texture(thumbnail: np.ndarray) -> float:
    """The fine detail in the richest quarter of a tile's (y, x) thumbnail, in grey levels."""
    pixels, seen = thumbnail.astype(np.float32), cv2.erode(thumbnail, np.ones((5, 5))) > 0
    detail = np.abs(pixels - cv2.blur(pixels, (3, 3)))[seen]
    return float(np.percentile(detail, 75)) if len(detail) else 0


def assess(
    section: Section,
    montage: Montage,
    matches: Rows,
    textures: np.ndarray | None,
    settings: StitchSettings,
) -> dict[str, Any]:
    """A montage's measures in pixels, its faulty tiles by number, and its `problems` in words."""
    count = len(section.tiles)
    p, q = placed(matches, montage.places)
    pairs = pair_medians(matches, misses := np.linalg.norm(p - q, axis=1))
    resin = np.zeros(count, bool)
    if textures is not None:
        resin = textures <= _RESIN * np.percentile(textures, 90)
    links = np.stack([pairs["a"], pairs["b"]], 1)
    seams = links[pairs["residual"] > settings.max_residual]
    touching = neighbours(section.extents, 0)
    extents = np.stack([place.extent() for place in montage.places])
    gaps = touching[overlaps(extents, touching).min(1, initial=np.inf) < 0]
    groups = components(count, *links.T)
    main = np.bincount(groups, ~resin).argmax()

    def named(tiles: Sequence[int] | np.ndarray) -> str:
        names = [section.tiles[n].name for n in tiles]
        more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
        return ", ".join(names[:_NAMED]) + more

    problems, residual = [], float(np.median(misses)) if len(misses) else None
    if resin.all() or (count > 1 and residual is None):
        problems.append(f"it is blank, or no two of its tiles overlap: {named(range(count))}")
    elif len(apart := np.flatnonzero((groups != main) & ~resin)):
        problems.append(f"no match ties these tiles to the rest: {named(apart)}")
    if residual and residual > settings.max_residual:
        problems.append(f"its median residual is {residual:.1f} px")
    if montage.scale_deviation > settings.max_scale_deviation:
        problems.append(f"its tiles' scales deviate by {montage.scale_deviation:.3f}")
    for kind, found in (("seam", seams), ("gap", gaps)):
        if len(found := found[~resin[found].any(1)]):
            more = f", and {len(found) - 1} more" if len(found) > 1 else ""
            problems.append(f"there is a {kind} between {named(found[0])}{more}")
    return {
        "z": section.z,
        "tiles": count,
        "residual": residual,
        "scale_deviation": montage.scale_deviation,
        "stiffness": montage.stiffness,
        "problems": problems,
        "resin": np.flatnonzero(resin).tolist(),
        "unmatched": np.setdiff1d(np.arange(count), links).tolist() if count > 1 else [],
        "seams": seams.tolist(),
        "gaps": gaps.tolist(),
        "pairs": {key: values.round(3).tolist() for key, values in pairs.items()},
    }
