"""Excel and OpenDocument workbooks. A sheet is written out as text, and then read like any other."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, listing, suggestion
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.sources.declared import Declared
from dr_engine.sql.sources.files.scratch import write_rows
from dr_engine.sql.sources.files.text import open_text
from dr_engine.sql.sources.files.workbook_errors import Errors, error_cells
from dr_engine.sql.sources.source import Source, folded


def open_workbook(
    executor: DuckDBExecutor, file: Path, sheet: str | None, options: DataOptions, known_column: str
) -> Source:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with file.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            chosen = _chosen_sheet(book, file, sheet)
            rows = book.get_sheet_by_name(chosen).to_python(skip_empty_area=False)
        found = error_cells(file, chosen)
    except (CalamineError, OSError, BadZipFile, ParseError) as fault:
        raise DataError(f"{file.name} is truncated, damaged or encrypted ({fault}). Save it again.") from None
    if found is None and (options.closing_date or options.exits):
        executor.journal.warn(
            f"In {file.name}, a cell with an error such as #REF! looks blank, so it would mean no exit. Save the "
            "workbook as .xlsx to have such cells found."
        )
    errors = found or {}
    copy, _ = write_rows(executor, file.name, _texts(rows, errors, options.decimal))
    source = open_text(executor, file.name, [copy], replace(options, delimiter=",", encoding="utf-8"), known_column)

    def declared(position: int) -> Declared:
        return Declared(errors=sorted({text for (_, column), text in errors.items() if column == position}))

    return replace(source, declared=declared)


def _chosen_sheet(book: Any, file: Path, sheet: str | None) -> str:
    names = book.sheet_names
    if sheet is None:
        chosen = [name for name in names if book.get_sheet_by_name(name).start is not None]
    else:
        chosen = [name for name in names if folded(name) == folded(sheet)]
    if len(chosen) != 1:
        problem = f"has no sheet {sheet!r}.{suggestion(sheet, names)}" if sheet else "needs one sheet."
        raise DataError(f"{file.name} {problem} Choose with --sheet or --visits-sheet from: {listing(names)}.")
    return str(chosen[0])


def _texts(rows: list[list[Any]], errors: Errors, decimal: str | None) -> Iterator[list[str]]:
    for i, row in enumerate(rows):
        yield [errors.get((i, j)) or _text(cell, decimal) for j, cell in enumerate(row)]


def _text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, float):
        return label(cell).replace(".", decimal or ".")
    if isinstance(cell, timedelta):
        return f"{cell.days} days {cell - timedelta(cell.days)}"
    return " ".join(str(cell).split())
