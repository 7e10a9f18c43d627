import pytest

from wiremill.errors import WiremillError
from wiremill.volumes.store import to_url
from wiremill.volumes.tables import read_integers


def parse(path, text, encoding="utf-8"):
    path.write_bytes(text.encode(encoding))
    return [(row["x"], row["id"]) for row in read_integers(to_url(path), ("x", "id"))]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("x,id\n-12,18446744073709551615\n", "utf-8"),
        ("ID; X ;name\r\n\r\n18446744073709551615;-12.0;é, a\r\n", "utf-8-sig"),
        ("x\tid\r\n-1.2e+01\t18446744073709551615", "utf-16"),
    ],
)
def test_forms_of_one_table(text, encoding, tmp_path):
    assert parse(tmp_path / "a.csv", text, encoding) == [(-12, 2**64 - 1)]


@pytest.mark.parametrize(
    "row", ["1.5,2", "nan,2", "inf,2", ",2", "1", "1,2,3", "1,7.2E+17", "1e99,2"]
)
def test_a_cell_that_is_not_surely_a_whole_number_is_named(row, tmp_path):
    with pytest.raises(WiremillError, match=r"a\.csv, line 3"):
        parse(tmp_path / "a.csv", f"x,id\n1,2\n{row}\n")
