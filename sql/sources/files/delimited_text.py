"""Delimited text. DuckDB reads a regular file in place; any other is first copied into regular form."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

from ibis import Table

from dr_engine.conventions.data_options import DataOptions
from dr_engine.conventions.errors import DataError, listing
from dr_engine.sql.execution.duckdb import DuckDBExecutor
from dr_engine.sql.execution.table_names import literal
from dr_engine.sql.sources.files.scratch import write_rows
from dr_engine.sql.sources.files.text_layout import Layout, find_layout, is_gzip, open_bytes
from dr_engine.sql.sources.source import Source, folded

_LINE_BYTES = 2**21


def open_text(
    executor: DuckDBExecutor, name: str, files: Sequence[Path], options: DataOptions, known_column: str
) -> Source:
    layouts = [find_layout(file, options, known_column, executor.journal) for file in files]
    columns = layouts[0].columns
    regular: dict[tuple[str, tuple[int, ...]], list[Path]] = defaultdict(list)
    irregular = []
    for layout in layouts:
        order = _column_order(layouts[0], layout)
        if _is_regular(executor, layout):
            regular[_settings(layout.delimiter, len(columns), is_gzip(layout.file)), order].append(layout.file)
        else:
            irregular.append((layout, order))

    def rows_to_copy(used: Sequence[int]) -> Iterator[list[str]]:
        yield ["header"] * len(used)
        for layout, order in irregular:
            yield from ([row[order[i]] for i in used] for row in layout.records())

    def load(used: Sequence[int]) -> Table:
        scans = [([order[i] for i in used], _scan(paths, settings)) for (settings, order), paths in regular.items()]
        if irregular:
            copy, longest = write_rows(executor, "copy.csv", rows_to_copy(used))
            settings = _settings(",", len(used), False, max(_LINE_BYTES, 4 * longest))
            scans.append((list(range(len(used))), _scan([copy], settings)))
        selects = [
            f"SELECT {', '.join(f'c{field} AS s{i}' for field, i in zip(fields, used, strict=True))} FROM {scan}"
            for fields, scan in scans
        ]
        return executor.view(f"Read {name}", " UNION ALL ".join(selects))

    return Source(name, columns, load, layouts[0].delimiter, layouts[0].sample)


def _column_order(first: Layout, other: Layout) -> tuple[int, ...]:
    """Where the other file has each of the first file's columns."""
    wanted, present = [list(map(folded, layout.columns)) for layout in (first, other)]
    if wanted == present:
        return tuple(range(len(wanted)))
    if sorted(wanted) != sorted(present):
        raise DataError(
            f"{other.file.name} and {first.file.name} differ in the columns {listing(set(wanted) ^ set(present))}. "
            "Files read as one table need the same columns; narrow the glob."
        )
    return tuple(present.index(name) for name in wanted)


def _is_regular(executor: DuckDBExecutor, layout: Layout) -> bool:
    """Whether DuckDB reads the file just as `Layout.records` would."""
    if layout.encoding != "utf-8" or layout.header_line != 1 or layout.delimiter == " ":
        return False
    delimiter = layout.delimiter.encode()
    empty_row = re.compile(rb'\n[ \t"%b]*\r?\n' % re.escape(delimiter))
    padding = [delimiter + b' "', b'\n "', b'  "']
    if delimiter != b"\t":
        padding.append(b"\t")
    with open_bytes(layout.file) as stream:
        while chunk := stream.read(2**22) + stream.readline(2**22):
            whole_lines = b"\n" + chunk.removesuffix(b"\n") + b"\n"
            lone_return = b"\r" in chunk and chunk.count(b"\r") != chunk.count(b"\r\n")
            padded = (b" " in chunk or b"\t" in chunk) and any(pad in chunk for pad in padding)  # one byte is quick
            if lone_return or padded or empty_row.search(whole_lines):
                return False
    settings = _settings(layout.delimiter, len(layout.columns), is_gzip(layout.file))
    try:
        rows = executor.view(f"Scan {layout.file.name}", f"FROM {_scan([layout.file], settings)}")
        executor.row("Count the rows", rows.aggregate(rows=rows.count()))
    except DataError:
        return False
    return True


def _settings(delimiter: str, width: int, gzipped: bool, line_bytes: int = _LINE_BYTES) -> str:
    columns = ", ".join(f"'c{i}': 'VARCHAR'" for i in range(width))
    return (
        f"auto_detect = false, header = true, delim = {literal(delimiter)}, quote = '\"', escape = '\"', "
        f"columns = {{{columns}}}, compression = '{'gzip' if gzipped else 'none'}', "
        f"hive_partitioning = false, max_line_size = {line_bytes}, buffer_size = {2 * line_bytes}"
    )


def _scan(files: Sequence[Path], settings: str) -> str:
    return f"read_csv([{', '.join(literal(glob.escape(str(file))) for file in files)}], {settings})"
