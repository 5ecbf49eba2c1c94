"""Excel and OpenDocument workbooks. A sheet is written out as text, and then read like any other."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date, timedelta
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, counted, listing, suggestion
from dr_engine.conventions.journal import Journal
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.sources.files.delimited_text import open_text
from dr_engine.sql.sources.files.scratch import write_rows
from dr_engine.sql.sources.files.text_layout import find_layout
from dr_engine.sql.sources.files.workbook_errors import Errors, Range, error_cells, merged_in_ods
from dr_engine.sql.sources.source import Declared, Source, folded

_DAY_AND_MONTH = re.compile(r"\s*\d\d?[-/.]\d\d?[-/.]\d\d")


def open_workbook(
    executor: DuckDBExecutor, file: Path, sheet: str | None, options: DataOptions, known_column: str
) -> Source:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            chosen = _chosen_sheet(executor.journal, book, file, sheet)
            rows, merged = _cells_and_merged_ranges(book, file, chosen)
        error_grid = error_cells(file, chosen)
    except (CalamineError, OSError, BadZipFile, ParseError) as fault:
        raise DataError(f"{file.name} is truncated, damaged or encrypted ({fault}). Save it again.") from None
    if error_grid is None and (options.closing_date or options.exits):
        executor.journal.warn(
            f"In {file.name}, a cell with an error such as #REF! looks blank, so it would mean no exit. Save the "
            "workbook as .xlsx to have such cells found."
        )
    errors = error_grid or {}
    as_text = replace(options, delimiter=",", encoding="utf-8")
    copy, _ = write_rows(executor, file.name, _texts(rows, errors, options.decimal))
    header = find_layout(copy, as_text, known_column, Journal()).header_line
    if filled := _fill_merged(rows, errors, merged, header):
        executor.journal.note(f"In {file.name}, each cell of {counted(filled, 'merged range')} has the range's value.")
        copy, _ = write_rows(executor, file.name, _texts(rows, errors, options.decimal))
    source = open_text(executor, file.name, [copy], as_text, known_column)
    half_converted = {j for j, column in enumerate(zip(*rows[header:], strict=True)) if _is_half_converted(column)}

    def declared(position: int) -> Declared:
        texts = sorted({text for (_, column), text in errors.items() if column == position})
        return Declared(errors=texts, half_converted=position in half_converted)

    return replace(source, declared=declared)


def _cells_and_merged_ranges(book: Any, file: Path, name: str) -> tuple[list[list[Any]], Sequence[Range]]:
    from python_calamine import MergedCellsNotSupported

    try:
        sheet = book.get_sheet_by_name(name, load_merged_cells=True)
        merged = sheet.merged_cell_ranges
    except MergedCellsNotSupported:
        sheet, merged = book.get_sheet_by_name(name, load_merged_cells=False), merged_in_ods(file, name)
    return sheet.to_python(skip_empty_area=False), merged


def _chosen_sheet(journal: Journal, book: Any, file: Path, sheet: str | None) -> str:
    names = book.sheet_names
    if sheet is None:
        chosen = [name for name in names if book.get_sheet_by_name(name, load_merged_cells=False).start is not None]
        shown = [each.name for each in book.sheets_metadata if str(each.visible).endswith(".Visible")]
        if len(visible := [name for name in chosen if name in shown]) == 1 < len(chosen):
            journal.note(f"In {file.name}, the sheet {visible[0]!r} is read; the others are hidden.")
            chosen = visible
    else:
        chosen = [name for name in names if folded(name) == folded(sheet)]
    if len(chosen) != 1:
        problem = f"has no sheet {sheet!r}.{suggestion(sheet, names)}" if sheet else "needs one sheet."
        raise DataError(f"{file.name} {problem} Choose with --sheet or --visits-sheet from: {listing(names)}.")
    return str(chosen[0])


def _fill_merged(rows: list[list[Any]], errors: Errors, merged: Sequence[Range], header: int) -> int:
    """Only a range's first cell has its value. A wide one in an otherwise empty row is a heading or a footnote."""
    filled = 0
    for (top, left), (bottom, right) in merged:
        if not (header <= top < len(rows) and left < len(rows[top])):
            continue
        if left == right or sum(cell != "" for cell in rows[top]) > 1:
            for i, j in product(range(top, min(bottom + 1, len(rows))), range(left, min(right + 1, len(rows[top])))):
                rows[i][j] = rows[top][left]
                errors.update({(i, j): errors[top, left]} if (top, left) in errors else {})
            filled += 1
    return filled


def _is_half_converted(cells: Sequence[Any]) -> bool:
    """Expecting the month first, a spreadsheet makes 1 March of 03/01/2015, and leaves 13/01/2015 as text."""
    dates = [cell for cell in cells if isinstance(cell, date)]
    if not dates or any(each.day > 12 for each in dates) or all(each.day == each.month for each in dates):
        return False
    return any(isinstance(cell, str) and _DAY_AND_MONTH.match(cell) for cell in cells)


def _texts(rows: list[list[Any]], errors: Errors, decimal: str | None) -> Iterator[list[str]]:
    for i, row in enumerate(rows):
        yield [errors.get((i, j)) or _text(cell, decimal) for j, cell in enumerate(row)]


def _text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, float):
        return label(cell).replace(".", decimal or ".")
    if isinstance(cell, timedelta):
        return f"{cell.days} days {cell - timedelta(cell.days)}"
    return " ".join(str(cell).split())
