"""Other groups' tables, as CSV or Parquet, with ids and positions as CAVE writes them."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from wiremill.errors import WiremillError
from wiremill.volumes.csv_files import Header, Row, Sheet, decode, possible_headers
from wiremill.volumes.store import Store

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
# numpy's [1 2 3], Python's [1, 2, 3] or (1, 2, 3), PostgreSQL's {1,2,3} and POINT Z (1 2 3).
_POINT = (
    r"^\s*(?i:point\s*z?\s*|array\()?[\[({]?\s*"
    + r"(?:\s*[,;]\s*|\s+)".join(f"(?P<{axis}>{_NUMBER})" for axis in "xyz")
    + r"\s*[\])}]*\s*$"
)
_NUMPY_SCALAR = r"np\.\w+\(([^()]*)\)"  # as in the [np.int64(1), …] that pandas saves for a list
_TELLING = 5  # so many long ids are not all round by chance


def _plain(name: str) -> str:
    return name.replace(" ", "_")


def _may_name_columns(header: Header) -> bool:
    """A later line with a number is data, and its words, such as a type `soma`, name no columns."""
    return not (header.above and any(re.fullmatch(_NUMBER, cell) for cell in header.names))


class ForeignTable:
    """A CSV file, a Parquet file or a folder of those. Columns go by names in lower case."""

    def __init__(self, url: str) -> None:
        self.url, folder = url, Store(url)
        store, name = Store.holding(url)
        if (data := store.get(name)) is not None:
            files = [data]
        else:
            names = (n for n in folder.names() if re.fullmatch(r"[^._/][^/]*\.parquet", n))
            files = [folder.require(n) for n in sorted(names, key=lambda n: (len(n), n))]
        if not files:
            raise WiremillError(f"{folder} is not a run's output, and no table either")
        if files[0].startswith((b"\x1f\x8b", b"PK\x03\x04")):
            raise WiremillError(f"{folder} is compressed or a workbook; save it as CSV or Parquet")
        if data is None or data.startswith(b"PAR1"):
            self._parquet = self._open_parquet(files)
            spelt = self._parquet[0].schema_arrow.names
            self._headers = [Header(tuple(name.lower() for name in spelt), "", 0)]
        else:
            self._parquet, self._text, self._sheets = [], decode(data, self), dict[Header, Sheet]()
            self._headers = list(filter(_may_name_columns, possible_headers(self._text)))

    def __str__(self) -> str:
        return str(Store(self.url))

    def find(self, names: Iterable[str]) -> str | None:
        """The first of `names` that is a column."""
        return next((name for name in names if self._has([name])), None)

    def find_place(self, stems: Iterable[str], unit: str = "") -> list[str]:
        """A position's columns: `STEM`, or `STEM_x` and so on, each ending in `unit`; or none."""
        for stem in stems:
            if stem and self._has([stem + unit]):
                return [stem + unit]
            if self._has(names := [f"{stem}_{axis}{unit}".lstrip("_") for axis in "xyz"]):
                return names
        return []

    def lacks(self, wanted: str) -> WiremillError:
        widest: tuple[str, ...] = max((row.names for row in self._headers), key=len, default=())
        found = ", ".join(widest)
        return WiremillError(f"{self} needs the columns {wanted}; it has {found[:200]!r}")

    def ids(self, name: str) -> np.ndarray:
        """A column of ids, as (n,) uint64. Ids that were once rounded as floats are refused."""
        ids = self._column(name, "uint64").to_numpy()
        long = np.unique(ids[ids >= 1 << 56])
        # A spreadsheet keeps 15 digits, and a float 53 bits.
        rounded = (long % 1000 == 0).all() or (long % 16 == 0).all()
        if len(long) >= _TELLING and rounded:
            raise WiremillError(
                f"the ids in {name} of {self}, such as {long[0]}, have lost their last digits "
                "to a spreadsheet or to floats; export the table again"
            )
        return np.asarray(ids)

    def numbers(self, name: str) -> np.ndarray:
        return self._finite(name, self._column(name, "float64").to_numpy())

    def counts(self, name: str) -> np.ndarray:
        values = self.numbers(name)
        if len(faulty := np.flatnonzero((values < 0) | (values % 1 > 0))):
            raise self._error(faulty[0], f"{name} must count synapses; if it does not, rename it")
        return values.astype(np.int64)

    def points(self, names: Sequence[str]) -> np.ndarray:
        """Positions as (n, 3), x, y, z in the table's unit, from what `find_place` gave."""
        import pyarrow

        if len(names) == 3:
            return np.column_stack([self.numbers(name) for name in names])
        column = self._column(names[0], "").combine_chunks()
        try:
            return self._unpacked(names[0], column)
        except (pyarrow.ArrowException, TypeError, ValueError):
            raise WiremillError(
                f"{self}: {names[0]} must be like [1 2 3], but has the type {column.type}"
            ) from None

    def _unpacked(self, name: str, column: Any) -> np.ndarray:
        import pyarrow.compute

        if hasattr(column, "value_lengths"):
            faulty = column.value_lengths().to_numpy() != 3
            values = column.flatten().to_numpy(zero_copy_only=False)
        else:
            text = column.cast("string")
            text = pyarrow.compute.replace_substring_regex(text, _NUMPY_SCALAR, r"\1")
            parts = pyarrow.compute.extract_regex(text, _POINT)
            faulty = parts.is_null().to_numpy(zero_copy_only=False)
            values = np.column_stack([axis.to_numpy(False) for axis in parts.flatten()])
        if faulty.any():
            row = int(faulty.argmax())
            raise self._error(row, f"{name} must be like [1 2 3], not {column[row].as_py()!r:.60}")
        return self._finite(name, values.astype(float).reshape(-1, 3))

    def _finite(self, name: str, values: np.ndarray) -> np.ndarray:
        if len(faulty := np.argwhere(~np.isfinite(values))):
            raise self._error(faulty[0, 0], f"{name} must hold numbers")
        return values

    def _error(self, row: int, problem: str) -> WiremillError:
        return WiremillError(f"{self}, row {row + 1} of the data: {problem}")

    def _has(self, names: Sequence[str]) -> bool:
        return any(set(names) <= set(map(_plain, header.names)) for header in self._headers)

    def _open_parquet(self, files: list[bytes]) -> list[Any]:
        import pyarrow.parquet

        try:
            return [pyarrow.parquet.ParquetFile(pyarrow.BufferReader(f)) for f in files]
        except (pyarrow.ArrowException, OSError) as error:
            raise WiremillError(f"{self} is not whole Parquet: {error}") from None

    def _column(self, name: str, kind: str) -> Any:
        """A column with no empty cells, as pyarrow's type `kind` if one is given."""
        import pyarrow

        header = next(header for header in self._headers if name in map(_plain, header.names))
        name = next(spelt for spelt in header.names if _plain(spelt) == name)
        column = self._from_parquet(name) if self._parquet else self._from_csv(header, name, kind)
        if column.null_count:
            raise self._error(column.is_null().index(True).as_py(), f"{name} is empty")
        if kind == "uint64" and pyarrow.types.is_floating(column.type):
            raise WiremillError(f"{name} of {self} holds floats, which round ids; store integers")
        try:
            return column.cast(kind) if kind else column
        except pyarrow.ArrowException as error:
            raise WiremillError(f"{name} of {self} must hold {kind} values: {error}") from None

    def _from_parquet(self, name: str) -> Any:
        import pyarrow

        spelt = self._parquet[0].schema_arrow.names[self._headers[0].names.index(name)]
        try:
            return pyarrow.concat_tables(file.read([spelt]) for file in self._parquet)[spelt]
        except (pyarrow.ArrowException, OSError) as error:
            raise WiremillError(f"cannot read {name} of {self}: {error}") from None

    def _from_csv(self, header: Header, name: str, kind: str) -> Any:
        """Plain numbers are converted at once. `Row` reads other spellings, and names a fault."""
        import pyarrow

        if header not in self._sheets:
            self._sheets[header] = Sheet(self.url, self._text, header)
        sheet = self._sheets[header]
        if not kind:
            return sheet.column(name)
        if header.delimiter != ";" or kind == "uint64":  # there, a point may mark thousands
            with suppress(pyarrow.ArrowInvalid):
                return sheet.column(name).cast(kind)
        read = Row.id if kind == "uint64" else Row.number
        return pyarrow.chunked_array([[read(row, name) for row in sheet.rows([name])]], kind)
