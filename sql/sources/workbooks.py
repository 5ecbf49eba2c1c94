"""Excel and OpenDocument workbooks. A sheet is written out as text, and then read like any other."""

from dataclasses import replace
from pathlib import Path

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, listing, suggestion
from dr_engine.conventions.option_fields import label
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.sources.source import Source, folded
from dr_engine.sql.sources.text_files import open_text, write_rows

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def open_workbook(
    executor: DuckDBExecutor, file: Path, sheet: str | None, options: DataOptions, known_column: str
) -> Source:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with CalamineWorkbook.from_path(file) as book:
            names = book.sheet_names
            if sheet is None:
                chosen = [name for name in names if book.get_sheet_by_name(name).start is not None]
            else:
                chosen = [name for name in names if folded(name) == folded(sheet)]
            if len(chosen) != 1:
                problem = f"has no sheet {sheet!r}.{suggestion(sheet, names)}" if sheet else "needs one sheet."
                raise DataError(f"{file.name} {problem} Choose with --sheet or --visits-sheet from: {listing(names)}.")
            rows = book.get_sheet_by_name(chosen[0]).to_python(skip_empty_area=False)
    except (CalamineError, OSError) as fault:
        raise DataError(f"{file.name} is truncated, damaged or encrypted ({fault}). Save it again.") from None
    written = write_rows(executor, ([_text(cell, options.decimal) for cell in row] for row in rows))
    folder = written.with_suffix("")
    folder.mkdir()
    copy = written.rename(folder / file.name)  # so that messages name the workbook
    as_text = replace(options, delimiter=",", encoding="utf-8")
    return open_text(executor, file.name, [copy], as_text, known_column)


def _text(cell: object, decimal: str | None) -> str:
    if isinstance(cell, float):
        return label(cell).replace(".", decimal or ".")
    return " ".join(str(cell).split())
