import pytest

from tests.helpers import cli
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


def test_between_semicolons_a_point_before_three_digits_needs_other_decimal_points(tmp_path):
    with pytest.raises(WiremillError, match=r"line 3: the point in '1\.012' could mark thousands"):
        parse(tmp_path / "a.csv", "x;id\n980;2\n1.012;3\n")
    assert parse(tmp_path / "a.csv", "x;id\n98.5;2\n1.012;3\n") == [(98.5, 2), (1.012, 3)]


def test_a_command_names_the_code_page_that_it_assumes(tmp_path):
    (tmp_path / "spec.yaml").write_bytes("output: résultat\n".encode("cp1252"))
    said = cli("check", tmp_path / "spec.yaml", status=1).stderr
    assert said.count("is not UTF-8 or UTF-16, and is read in the code page Windows-1252") == 1


def test_rows_of_any_length_keep_their_order_and_their_lines(tmp_path):
    (tmp_path / "a.csv").write_text('Title\nx,name\n1\n\n2,"two\nlines"\n3, c ,,\n ,\n4,d\n')
    rows = read_sheet(to_url(tmp_path / "a.csv"), ["x"])
    found = [(row.line, row.whole("x"), row.cells["name"]) for row in rows]
    assert found == [(3, 1, ""), (6, 2, "two\nlines"), (7, 3, "c"), (9, 4, "d")]


def test_a_cell_may_hold_megabytes(tmp_path):
    (tmp_path / "a.csv").write_text(f"x,voxels\n1,{'7' * 8_000_000}\n2,\n")
    rows = read_sheet(to_url(tmp_path / "a.csv"), ["x"])
    assert [len(row.cells["voxels"]) for row in rows] == [8_000_000, 0]


@pytest.mark.parametrize("below", ["3,c\n4,d\n", '3,c\n4,"d"\n'])
def test_an_open_quote_does_not_swallow_the_rows_below(tmp_path, below):
    (tmp_path / "a.csv").write_text(f'Title\nx,name\n1,"two\nlines"\n2,"b\n{below}')
    with pytest.raises(WiremillError, match="line 5: a quote is not closed"):
        read_sheet(to_url(tmp_path / "a.csv"), ["x"])
