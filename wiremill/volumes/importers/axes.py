"""What a file says about the axes of its array, in terms that all formats share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from wiremill.errors import WiremillError

_MICRO = ("\N{MICRO SIGN}m", "\N{GREEK SMALL LETTER MU}m", r"\u00b5m")  # ImageJ escapes it
_NANOMETRES = {
    **dict.fromkeys(("pm", "picometer"), 1e-3),
    **dict.fromkeys(("angstrom", "a", "\N{LATIN SMALL LETTER A WITH RING ABOVE}", r"\u00c5"), 0.1),
    **dict.fromkeys(("nm", "nanometer"), 1.0),
    **dict.fromkeys(("um", *_MICRO, "micron", "micrometer"), 1e3),
    **dict.fromkeys(("mm", "millimeter"), 1e6),
    **dict.fromkeys(("cm", "centimeter"), 1e7),
    **dict.fromkeys(("m", "meter"), 1e9),
}
FINEST = 0.5  # nm; tissue is not imaged with smaller pixels
UNSTATED = "unstated"  # the unit of a length that is given without one


@dataclass(frozen=True)
class Axes:
    """The axes of an array. `names` are in its order; the other fields go by those names.

    `sizes` are in nm. The first voxel lies at `offsets` voxels, or else at `shifts` nm. `flipped`
    axes run backwards in the array; if `from_corner`, the offsets are those of the flipped array.
    Of the axes in `windows`, only a part is the volume.
    """

    names: tuple[str, ...]
    sizes: Mapping[str, float] = field(default_factory=dict)
    offsets: Mapping[str, float] = field(default_factory=dict)
    shifts: Mapping[str, float] = field(default_factory=dict)
    flipped: frozenset[str] = frozenset()
    from_corner: bool = False
    windows: Mapping[str, range] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, names: Sequence[str], steps: Any, units: Sequence[Any], origin: Any = None) -> Self:
        """Axes from each one's step and the place of the array's first voxel, in `units`.

        A step of 0 or NaN, or with no unit of length, gives no size.
        """
        origin = np.zeros(len(names)) if origin is None else origin
        rows = zip(map(named, names), map(float, steps), units, map(float, origin), strict=True)
        known = [row for row in rows if row[0] in ("x", "y", "z") and 0 < abs(row[1]) < math.inf]
        guess = _likely_unit([abs(step) for _, step, unit, _ in known if unit == UNSTATED])
        sizes = {
            name: float(f"{abs(step) * factor:.7g}")
            for name, step, unit, _ in known
            if (factor := nanometres(guess if unit == UNSTATED else unit))
        }
        note = f"the source gives no unit for its voxel size, which is taken to be in {guess}"
        return cls(
            tuple(map(named, names)),
            sizes,
            {name: place / abs(step) for name, step, _, place in known},
            flipped=frozenset(name for name, step, _, _ in known if step < 0),
            notes=(note,) if guess != "nm" else (),
        )

    @classmethod
    def of_matrix(cls, matrix: np.ndarray, origin: np.ndarray, unit: str | None) -> Self:
        """The axes whose steps in x, y, z are the columns of `matrix`, in `unit` as is `origin`."""
        along = np.abs(matrix).argmax(0)
        steps = matrix[along, range(len(along))]
        if len(set(along)) < len(along) or (np.abs(matrix).sum(0) > 1.0001 * abs(steps)).any():
            raise WiremillError(TURNED)
        return cls.of(["xyz"[n] for n in along], steps, [unit] * len(along), origin[along])

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def without_size(self, *names: str) -> Self:
        return replace(self, sizes={key: nm for key, nm in self.sizes.items() if key not in names})


TURNED = "its transformation turns the axes, which import does not do"


def nanometres(unit: Any) -> float | None:
    """The length of `unit` in nm; None if it is no unit of length."""
    return _NANOMETRES.get(str(unit).strip().lower().removesuffix("s").replace("metre", "meter"))


def named(name: str) -> str:
    return "c" if name.lower() in ("c^", "c'", "channel", "channels") else name.lower()


def default_names(rank: int) -> tuple[str, ...]:
    return (*(f"axis {n}" for n in range(rank - 5)), *"tczyx"[max(5 - rank, 0) :])


def _likely_unit(steps: Sequence[float]) -> str:
    """The smallest of the usual units in which the steps are not too fine for tissue."""
    fitting = (
        u for u in ("nm", "um", "mm", "m") if max(steps, default=1) * _NANOMETRES[u] >= FINEST
    )
    return next(fitting, "nm")
