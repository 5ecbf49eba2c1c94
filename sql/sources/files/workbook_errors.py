"""What calamine, which reads a sheet's values, does not show: errors such as #REF!, formulas that were never
calculated, and OpenDocument's merged cells.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from dr_engine.sql.sources.source import UNCALCULATED

Errors = dict[tuple[int, int], str]  # by row and column, from 0
Range = tuple[tuple[int, int], tuple[int, int]]  # its first cell and its last
_SUSPECT = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")


def error_cells(file: Path, sheet: str) -> Errors | None:
    """None for .xlsb, where they cannot be found."""
    if not zipfile.is_zipfile(file):
        return _in_xls(file, sheet)
    with zipfile.ZipFile(file) as archive:
        if "content.xml" in archive.namelist():
            return _in_ods(archive.read("content.xml"), sheet)
        if "xl/workbook.xml" in archive.namelist():
            is_stale = re.search(rb"""fullCalcOnLoad=["'](1|true)""", archive.read("xl/workbook.xml"))
            return _in_xlsx(archive.read(_part_of(archive, sheet)), is_stale=bool(is_stale))
    return None


def _name(qualified: str) -> str:
    return qualified.rpartition("}")[2]


def _attributes(element: ElementTree.Element) -> dict[str, str]:
    return {_name(key): value for key, value in element.attrib.items()}


def _part_of(archive: zipfile.ZipFile, sheet: str) -> str:
    sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    link = next(_attributes(each)["id"] for each in sheets if each.get("name") == sheet)
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
    return posixpath.normpath(posixpath.join("/xl", target))[1:]


def _place(address: str) -> tuple[int, int]:
    """The row and the column of such as B7."""
    letters = address.rstrip("0123456789")
    return int(address[len(letters) :] or 0) - 1, sum((ord(c) - 64) * 26**i for i, c in enumerate(letters[::-1])) - 1


def _in_xlsx(content: bytes, *, is_stale: bool) -> Errors:
    """A library that cannot calculate marks the workbook as stale, and may store 0 for each formula."""
    errors: Errors = {}
    zeros, calculated, arrays = [], set(), list[tuple[int, tuple[int, int]]]()
    if not _SUSPECT.search(content):
        return errors
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if _name(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            column = _place(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            value, formula = cell.findtext("{*}v"), cell.find("{*}f")
            if formula is not None and formula.get("t") == "array" and ":" in formula.get("ref", ""):
                arrays.append((column, _place(formula.attrib["ref"].partition(":")[2])))
            # Only the first cell of an array has its formula.
            arrays = [each for each in arrays if row <= each[1][0]]
            has_formula = formula is not None or any(left <= column <= right for left, (_, right) in arrays)
            if cell.get("t") == "e":
                errors[row, column] = value or "#VALUE!"
            elif has_formula and not value and cell.get("t") != "str":
                errors[row, column] = UNCALCULATED
            elif has_formula and is_stale:
                if value == "0":
                    zeros.append((row, column))
                else:
                    calculated.add(column)
        element.clear()
    return errors | {cell: UNCALCULATED for cell in zeros if cell[1] not in calculated}


def _in_ods(content: bytes, sheet: str) -> Errors:
    errors: Errors = {}
    for rows, columns, cell in _cells_of_ods(content, sheet) if b'value-type="error"' in content else ():
        if ("value-type", "error") in [(_name(key), value) for key, value in cell.attrib.items()]:
            text = "".join(cell.itertext()).strip() or "#VALUE!"
            errors |= {(row, column): text for row in rows for column in columns}
    return errors


def merged_in_ods(file: Path, sheet: str) -> list[Range]:
    """Nothing for another format."""
    if not zipfile.is_zipfile(file):
        return []
    with zipfile.ZipFile(file) as archive:
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    merged = []
    for rows, columns, cell in _cells_of_ods(content, sheet) if b"-spanned" in content else ():
        down, across = (int(_attributes(cell).get(f"number-{each}-spanned", 1)) - 1 for each in ("rows", "columns"))
        if down or across:
            merged += [((row, columns[0]), (row + down, columns[0] + across)) for row in rows]
    return merged


def _cells_of_ods(content: bytes, sheet: str) -> Iterator[tuple[range, range, ElementTree.Element]]:
    """Each with the rows and columns over which it is repeated."""
    row, current = 0, None
    for event, element in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        if (event, _name(element.tag)) == ("start", "table"):
            row, current = 0, _attributes(element).get("name")
        if (event, _name(element.tag)) != ("end", "table-row"):
            continue
        rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
        for cell in element if current == sheet else ():
            columns = int(_attributes(cell).get("number-columns-repeated", 1))
            yield range(row, row + rows), range(column, column + columns), cell
            column += columns
        row += rows
        element.clear()


def _in_xls(file: Path, sheet: str) -> Errors | None:
    import xlrd

    try:
        with xlrd.open_workbook(file, logfile=io.StringIO(), on_demand=True) as book:
            cells = book.sheet_by_name(sheet)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, AssertionError, LookupError, ValueError):
        return None
    return {
        (row, column): xlrd.error_text_from_code.get(cells.cell_value(row, column), "#VALUE!")
        for row in range(cells.nrows)
        for column, kind in enumerate(cells.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }
