"""From an xlsx workbook to rows of text cells, as a person sees them."""

from __future__ import annotations

import io
from typing import TYPE_CHECKING

from bayesfanova._errors import InputError, check_choice, listing, worded
from bayesfanova.data.readers.cells import UNCALCULATED, normalise

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def _text(stored: Cell, written: Cell, decimal: str) -> str:
    if stored.value is None:
        # A formula whose result is "" has no value either, but it is marked as text.
        return UNCALCULATED if written.data_type == "f" and stored.data_type == "n" else ""
    text = normalise(str(stored.value))
    return text.replace(".", decimal) if isinstance(stored.value, float) else text


def _filled(page: Worksheet) -> list[Cell]:
    """The cells with content. A sheet's own size also counts those that are only formatted."""
    return [
        cell for row in page.iter_rows() for cell in row if cell.value is not None and str(cell.value).strip()
    ]


def _choose(filled: dict[str, list[Cell]]) -> str:
    tables = [
        name
        for name, cells in filled.items()
        if len({cell.row for cell in cells}) > 1 and len({cell.column for cell in cells}) > 1
    ]
    if len(tables) > 1:
        raise InputError(
            f"The workbook has tables on the sheets {listing(tables)}. Choose one with {worded('sheet=', '--sheet')}."
        )
    return tables[0] if tables else max(filled, key=lambda name: len(filled[name]))


def read_sheet(raw: bytes, sheet: str | None, decimal: str) -> tuple[list[list[str]], list[str]]:
    """The rows of the named sheet, or of the only one with a table, and notes on its merged cells."""
    import openpyxl

    try:
        results = openpyxl.load_workbook(io.BytesIO(raw), data_only=True)
        formulas = openpyxl.load_workbook(io.BytesIO(raw))
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own
        raise InputError(f"Cannot read this workbook ({error}). Save it again as xlsx or CSV.") from None
    if sheet is None:
        sheet = _choose({page.title: _filled(page) for page in formulas.worksheets})
    check_choice("sheet", sheet, [page.title for page in results.worksheets])
    rows = [
        [_text(stored, written, decimal) for stored, written in zip(*pair)]
        for pair in zip(results[sheet].iter_rows(), formulas[sheet].iter_rows())
    ]
    merged = sorted(results[sheet].merged_cells.ranges, key=lambda span: span.bounds)
    for span in merged:
        _spread(rows[span.min_row - 1 : span.max_row], span.min_col - 1, span.max_col)
    return rows, [f"merged cells {listing(merged, 3)} count for each row that they cover"] if merged else []


def _spread(rows: list[list[str]], start: int, stop: int) -> None:
    """Repeat a merged cell down its rows, and across too where it lies in a row of data and is no title."""
    text = rows[0][start] if rows else ""
    for row in rows:
        beside = row[:start] + row[stop:]
        end = stop if len(beside) - beside.count("") > max(2, len(beside) / 2) else start + 1
        row[start:end] = [text] * (end - start)
