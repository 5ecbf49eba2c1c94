"""The cells of a sheet that hold an error, such as #REF!. calamine, which reads the values, shows them as blank."""

import io
import posixpath
import re
import zipfile
from pathlib import Path
from xml.etree import ElementTree

Errors = dict[tuple[int, int], str]  # by row and column, from 0
UNCALCULATED = "#UNCALCULATED"  # a formula that was saved without its result
_SUSPECT = re.compile(rb"""t=["']e["']|<(\w+:)?f[ >/]""")


def error_cells(file: Path, sheet: str) -> Errors | None:
    """None for .xlsb, where they cannot be found."""
    if not zipfile.is_zipfile(file):
        return _in_xls(file, sheet)
    with zipfile.ZipFile(file) as archive:
        if "content.xml" in archive.namelist():
            return _in_ods(archive.read("content.xml"), sheet)
        if "xl/workbook.xml" in archive.namelist():
            return _in_xlsx(archive.read(_part_of(archive, sheet)))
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


def _in_xlsx(content: bytes) -> Errors:
    errors: Errors = {}
    if not _SUSPECT.search(content):
        return errors
    row = -1
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if _name(element.tag) != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        for cell in element:
            letters = cell.get("r", "").rstrip("0123456789")
            column = sum((ord(c) - 64) * 26**i for i, c in enumerate(letters[::-1])) - 1 if letters else column + 1
            value = cell.findtext("{*}v")
            if cell.get("t") == "e":
                errors[row, column] = value or "#VALUE!"
            elif cell.find("{*}f") is not None and not value and cell.get("t") != "str":
                errors[row, column] = UNCALCULATED
        element.clear()
    return errors


def _in_ods(content: bytes, sheet: str) -> Errors:
    errors: Errors = {}
    if b'value-type="error"' not in content:
        return errors
    row, current = 0, None
    for event, element in ElementTree.iterparse(io.BytesIO(content), ("start", "end")):
        if (event, _name(element.tag)) == ("start", "table"):
            row, current = 0, _attributes(element).get("name")
        if (event, _name(element.tag)) != ("end", "table-row"):
            continue
        rows, column = int(_attributes(element).get("number-rows-repeated", 1)), 0
        for cell in element:
            columns = int(_attributes(cell).get("number-columns-repeated", 1))
            if current == sheet and ("value-type", "error") in [(_name(k), v) for k, v in cell.attrib.items()]:
                text = "".join(cell.itertext()).strip() or "#VALUE!"
                errors |= {(row + i, column + j): text for i in range(rows) for j in range(columns)}
            column += columns
        row += rows
        element.clear()
    return errors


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
