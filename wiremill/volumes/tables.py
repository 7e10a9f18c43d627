"""Tables in files: Parquet, and CSV of integers."""

import codecs
import csv
import io
from collections.abc import Mapping, Sequence
from decimal import Decimal

import numpy as np

from wiremill.errors import DamagedFileError, WiremillError
from wiremill.volumes.store import Store

TABLE_VERSION = 1


def write_parquet(store: Store, name: str, columns: Mapping[str, np.ndarray]) -> None:
    import pyarrow
    import pyarrow.parquet

    table = pyarrow.table(
        {key: np.ascontiguousarray(values) for key, values in columns.items()},
        metadata={"wiremill_format_version": str(TABLE_VERSION)},
    )
    with store.writing(name) as draft, draft.open("wb") as file:
        pyarrow.parquet.write_table(table, file, compression="zstd")


def read_parquet(store: Store, name: str) -> dict[str, np.ndarray]:
    import pyarrow
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(store.require(name))).read()
    except pyarrow.ArrowInvalid as error:
        raise DamagedFileError((store / name).url, f"is damaged: {error}") from None
    return {key: table[key].to_numpy() for key in table.column_names}


def corner_columns(start: np.ndarray, stop: np.ndarray) -> dict[str, np.ndarray]:
    """Bounding boxes, from rows of z, y, x, as the columns `x0` to `z1`."""
    corners = {"0": start, "1": stop}
    return {
        f"{axis}{end}": rows[:, 2 - n]
        for end, rows in corners.items()
        for n, axis in enumerate("xyz")
    }


def read_integers(url: str, columns: Sequence[str]) -> list[dict[str, int]]:
    """The named columns of a CSV file with a header. Each row also gets its `line`."""
    store, name = Store.holding(url)
    data = store.require(name)
    wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = data.decode("utf-16" if wide else "utf-8-sig", "replace")
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
    rows = []
    try:
        header = [cell.strip().lower() for cell in next(reader, [])]
        if not set(columns) <= set(header):
            raise WiremillError(f"the first line of {Store(url)} must name {', '.join(columns)}")
        for cells in reader:
            if any(cell.strip() for cell in cells):
                row = dict(zip(header, cells, strict=True))
                rows.append({"line": reader.line_num} | {key: _whole(row[key]) for key in columns})
    except (ValueError, ArithmeticError, csv.Error):
        raise WiremillError(
            f"{Store(url)}, line {reader.line_num}: expected one cell for each column, "
            f"with whole numbers for {', '.join(columns)}"
        ) from None
    return rows


def _whole(cell: str) -> int:
    """`12`, `12.0` or `1.2e1`. From 2**31 up only digits do, as spreadsheets round ids."""
    number = Decimal(cell)
    if number % 1 or abs(number) >= (1 << 64 if cell.strip().isdecimal() else 1 << 31):
        raise ValueError(cell)
    return int(number)
