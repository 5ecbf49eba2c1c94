"""--report and --tables: checked before the work, and written after it."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path

import pandas as pd

from dr_engine.analysis_file import AnalysisFile
from dr_engine.conventions.errors import OptionError, ResourceError
from dr_engine.conventions.spelling import setting
from dr_engine.results import atomic
from dr_engine.results.destinations import combined_csv
from dr_engine.results.spreadsheets import as_text
from dr_engine.sql.sources.opening import is_path
from dr_engine.study_report.finished import Finished
from dr_engine.study_report.page import Page, Table, file_stem

_CONTENTS, _ESTIMATES = "contents.csv", "estimates.csv"
_HEADER = ["file", "name", "title", "note"]
_OURS = re.compile(r"(table|figure)-[0-9A-C]-[0-9]+[-a-z0-9]*\.(csv|svg)|estimates\.csv|contents\.csv")


def check(file: AnalysisFile) -> None:
    if not (places := file.report_places):
        return
    if len({job.options.min_cell for job in file.jobs}) > 1:
        raise OptionError(
            "The analyses have different min_cell, so one would show what another withholds. Give the same to all, "
            "with --min-cell or in [defaults]."
        )
    sources = [each for each in file.data if is_path(each)]
    inputs, outputs = file.input_files, file.output_files
    if report := places.get("report"):
        if report.exists() and any(report.samefile(each) for each in inputs):
            raise OptionError(f"{setting(report=str(report))} is an input, which is never overwritten. Choose another.")
        if report.resolve() in outputs:
            raise OptionError(
                f"{setting(report=str(report))} is also the output of an analysis. Give each its own file."
            )
        if not (report.parent == places.get("tables") and not report.parent.exists()):
            atomic.check_writable(report)
    if folder := places.get("tables"):
        _check_folder(folder, sources, [*inputs, *outputs, *filter(None, [report])])


def _check_folder(folder: Path, sources: Sequence[str], taken: Sequence[Path]) -> None:
    if folder.exists() and not folder.is_dir():
        raise ResourceError(f"Cannot write to {folder}: it is a file. Give --tables a folder.")
    example = folder.resolve() / _CONTENTS
    if any(Path(each).resolve() in example.parents or example.match(os.path.abspath(each)) for each in sources):
        raise OptionError(f"{setting(tables=str(folder))} would become part of an input. Choose another folder.")
    there = [each.name for each in folder.iterdir()] if folder.exists() else []
    others = [each.name for each in taken if each.resolve().parent == folder.resolve()]
    earlier = _written_before(folder) - set(others)
    for name in (name for name in [*there, *others] if _OURS.fullmatch(name) and name not in earlier):
        raise OptionError(f"--tables could replace {folder / name}, which it did not write. Choose another folder.")
    atomic.check_writable(next(each for each in example.parents if each.exists()) / _CONTENTS)


def _written_before(folder: Path) -> set[str]:
    """By the folder's own list of contents."""
    try:
        with (folder / _CONTENTS).open(encoding="utf-8-sig", newline="") as stream:
            header, *rows = csv.reader(stream)
    except (OSError, ValueError, csv.Error):
        return set()
    return {_CONTENTS, *(row[0] for row in rows if row and _OURS.fullmatch(row[0]))} if header == _HEADER else set()


def write(finished: Finished) -> list[Path]:
    from dr_engine.study_report.contents import page_of  # which loads Matplotlib

    places, page = finished.file.report_places, page_of(finished)
    files: dict[Path, bytes] = {places["report"]: page.html().encode()} if "report" in places else {}
    stale: set[Path] = set()
    if folder := places.get("tables"):
        with atomic.explained(folder):
            folder.mkdir(parents=True, exist_ok=True)
        files |= {folder / name: content for name, content in _files(page, finished).items()}
        # An earlier run's table must not pass for this one's: it may have had another --min-cell.
        stale = {folder / name for name in _written_before(folder)} - files.keys()
    atomic.write({file: partial(Path.write_bytes, data=content) for file, content in files.items()})
    for file in stale:
        with atomic.explained(file):
            file.unlink(missing_ok=True)
    return list(places.values())


def _files(page: Page, finished: Finished) -> dict[str, bytes]:
    files: dict[str, bytes] = {}
    contents = []
    for each in page.exhibits:
        stem, name = file_stem(each), f"{each.kind.capitalize()} {each.number}"
        if isinstance(each, Table):
            written, note = {f"{stem}.csv": _csv([each.section.header, *each.section.rows])}, each.section.footnote
        else:
            written, note = {f"{stem}.svg": each.svg, f"{stem}.csv": _csv(_cells(each.numbers))}, each.legend
        files |= written
        contents += [[file, name, each.title, note] for file in written]
    files[_ESTIMATES] = combined_csv(finished.results).encode("utf-8-sig")
    contents.append([_ESTIMATES, "", "Every estimate of every analysis, as `run --format csv` gives them", ""])
    return files | {_CONTENTS: _csv([_HEADER, *contents])}


def _cells(table: pd.DataFrame) -> list[list[str]]:
    def cell(value: object) -> str:
        return "" if pd.isna(value) else f"{value:.12g}" if isinstance(value, float) else str(value)

    return [list(table.columns), *(list(map(cell, row)) for row in table.itertuples(index=False))]


def _csv(rows: Iterable[Sequence[str]]) -> bytes:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows([as_text(cell) for cell in row] for row in rows)
    return stream.getvalue().encode("utf-8-sig", "backslashreplace")
