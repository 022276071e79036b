import datetime as dt
import zipfile

import numpy as np
import openpyxl
import pytest
from openpyxl.styles import Font

import bayesfanova as bf

ROWS = [
    ["group", "age", 1, 2, 3, 4],
    ["a", 21.5, 1.5, 2.5, 0.5, 3.5],
    ["a", 34.0, 2.5, 0.5, 1.5, 1.0],
    ["b", 47.5, 0.5, 4.5, 2.5, 3.0],
    ["b", 52.0, 3.5, 1.5, 2.0, 0.5],
]
VALUES = [row[2:] for row in ROWS[1:]]


def workbook(rows=ROWS, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, value in cells.items():
        book.active[address] = value
    return book


@pytest.fixture
def read(tmp_path):
    def saved_and_read(book):
        book.save(tmp_path / "f.xlsx")
        return bf.read_curves(tmp_path / "f.xlsx")

    return saved_and_read


def test_a_formula_whose_result_is_empty_text_is_missing(tmp_path):
    workbook(A2='=IF(TRUE,"","x")', D3='=IF(TRUE,"",1)').save(tmp_path / "raw.xlsx")
    # openpyxl calculates nothing. Excel marks such a result t="str".
    with zipfile.ZipFile(tmp_path / "raw.xlsx") as raw, zipfile.ZipFile(tmp_path / "f.xlsx", "w") as excel:
        for name in raw.namelist():
            excel.writestr(name, raw.read(name).replace(b"><f>", b' t="str"><f>'))
    curves = bf.read_curves(tmp_path / "f.xlsx")
    assert list(curves.design["group"].isna()) == [True, False, False, False]
    assert np.argwhere(np.isnan(curves.values)).tolist() == [[1, 1]]


@pytest.mark.parametrize(
    "cell", ["#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#WERT!", "=1/2"]
)
def test_errors_are_never_levels_or_values(read, cell):
    cause = "no stored result" if cell == "=1/2" else cell[:-1]
    with pytest.warns(bf.AnalysisWarning, match=f"Line 3, column 'age'.*{cause}"):
        np.testing.assert_array_equal(read(workbook(B3=cell)).design["age"], [21.5, np.nan, 47.5, 52])
    with pytest.warns(bf.AnalysisWarning, match="column 'group'"):
        assert set(read(workbook(A3=cell)).design["group"].dropna()) == {"a", "b"}
    with pytest.raises(bf.InputError, match=f"Line 4, column '2'.*{cause}"):
        read(workbook(D4=cell))
    with pytest.raises(bf.InputError, match=f"Line 1, column 6.*{cause}"):
        read(workbook(F1=cell))


def test_merged_labels_cover_their_rows_and_a_merged_title_is_skipped(read):
    book = workbook([["A study of tea"], *ROWS])
    for span in ("A1:F1", "A3:A4", "A5:A6"):
        book.active.merge_cells(span)
    curves = read(book)
    assert list(curves.design["group"]) == list("aabb") and "merged cells" in str(curves)
    np.testing.assert_array_equal(curves.values, VALUES)


def test_a_sheet_with_formats_alone_is_no_table(read):
    book = workbook()
    book.create_sheet("formatted", 0)["F9"].font = Font(bold=True)
    np.testing.assert_array_equal(read(book).values, VALUES)


@pytest.mark.parametrize(
    ("headers", "grid", "label"),
    [
        ([dt.date(2024, 2, d) for d in (1, 2, 8, 29)], [0, 1, 7, 28], "x (days since 2024-02-01)"),
        ([dt.time(8, m) for m in (0, 15, 30, 45)], [480, 495, 510, 525], "x (minutes)"),
    ],
)
def test_times_as_headers(read, headers, grid, label):
    curves = read(workbook([["group", "age", *headers], *ROWS[1:]]))
    assert (curves.grid.tolist(), curves.x_label, curves.values.tolist()) == (grid, label, VALUES)
