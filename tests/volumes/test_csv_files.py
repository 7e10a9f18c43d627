import pytest

from wiremill.errors import WiremillError
from wiremill.volumes.csv_files import read_sheet
from wiremill.volumes.store import to_url


def parse(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return [(row.number("x"), row.id("id")) for row in read_sheet(to_url(path), ("x", "id"))]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,id\n-12.5,18446744073709551615\n", "utf-8"),
        ("ID; X ;name\r\n\r\n18446744073709551615;-12,5;é, a\r\n;;\r\n", "utf-8-sig"),
        ("x\tid\r\n-1.25e+01\t18446744073709551615", "utf-16"),
        ('sep=,\rMy points, café\r\rx,id,,\r"-12,5",18446744073709551615,,\r', "cp1252"),
    ],
)
def test_forms_of_one_table(text, encoding, tmp_path):
    assert parse(tmp_path / "a.csv", text, encoding) == [(-12.5, 2**64 - 1)]


@pytest.mark.parametrize(
    "row",
    ["1,2.5", "nan,2", "inf,2", ",2", "1", "1,2,3", "1,7.2E+17", "1e999,2", '"1,234",5', "1,-2"],
)
def test_a_cell_that_is_not_surely_its_number_is_named(row, tmp_path):
    with pytest.raises(WiremillError, match=r"a\.csv, line 3"):
        parse(tmp_path / "a.csv", f"x,id\n1,2\n{row}\n")
