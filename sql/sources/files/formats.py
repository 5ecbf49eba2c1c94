"""Which format a file has: by its first bytes, and failing that by its extension."""

import codecs
import re
import zipfile
from contextlib import suppress
from pathlib import Path

from dr_engine.conventions.errors import DataError

COMPRESSIONS = {"gzip": ".gz", "bzip2": ".bz2", "xz": ".xz", "zstd": ".zst"}
STATISTICAL = ("SAS", "SAS transport", "Stata", "SPSS")
EXTENSIONS = {
    **dict.fromkeys((".csv", ".tsv", ".tab", ".dat", ".txt"), "text"),
    **dict.fromkeys((".parquet", ".pq"), "Parquet"),
    **dict.fromkeys((".feather", ".arrow", ".arrows", ".ipc"), "Feather"),
    **dict.fromkeys((".duckdb", ".ddb"), "DuckDB"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "workbook"),
    **dict.fromkeys((".sav", ".zsav"), "SPSS"),
    **dict.fromkeys((".rds", ".rda", ".rdata"), "R"),
    ".sas7bdat": "SAS",
    ".xpt": "SAS transport",
    ".dta": "Stata",
}
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "DuckDB": rb".{8}DUCK.\x00",
    "SQLite": rb"SQLite format 3\x00",
    "Parquet": rb"PAR1\x15",
    "Feather": rb"ARROW1\x00|FEA1\x00|\xff{4}..\x00\x00",
    "SAS": rb"\x00{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
    "Stata": rb"<stata_dta>",
    "SPSS": rb"\$FL[23]@",
    "R": rb"(RDX[23]\n)?X\n\x00\x00\x00[\x02\x03]|(RDA[23]\n)?A\n[23]\n[0-9]{6}\n",
}
_UNREAD = {
    "an Access database": rb"\x00\x01\x00\x00Standard (Jet|ACE)",
    "a dBase table": rb"[\x03\x30\x83\x8b].[\x01-\x0c][\x01-\x1f].{8}\x00\x00",
    "a PostgreSQL dump": rb"PGDMP",
    "an HDF5 file": rb"\x89HDF",
    "a NetCDF file": rb"CDF[\x01\x02\x05]",
    "an Avro file": rb"Obj\x01",
    "an ORC file": rb"ORC",
    "an encrypted Parquet file": rb"PARE",
    "a MATLAB file": rb"MATLAB [57]",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a SAS catalogue of formats": rb"\x00{12}\xc2\xea\x81\x63",
    "a SAS CPORT file": rb"\*\*COMPRESSED\*\*",
    "an old or encrypted Microsoft Office file": rb"\xd0\xcf\x11\xe0",
    "a 7-Zip archive": rb"7z\xbc\xaf",
    "a RAR archive": rb"Rar!\x1a",
    "a tar archive": rb".{257}ustar",
    "an LZ4 archive": rb"\x04\x22\x4d\x18",
    "a PDF document": rb"%PDF-",
    "a PNG image": rb"\x89PNG",
    "a JPEG image": rb"\xff\xd8\xff",
}
_START_AS_TEXT = (b"%PDF-", b"**COMPRESSED**")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
HEAD_BYTES = 4096


def format_of(file: Path) -> str:
    if not file.is_file():
        raise DataError(f"{file} is a pipe or a device, which cannot be read twice. Save the data to a file.")
    try:
        with file.open("rb") as stream:
            kind = format_of_head(stream.read(HEAD_BYTES), file.name)
    except OSError as fault:
        raise DataError(f"Cannot read {file}: {fault.strerror}. Check its permissions.") from None
    return _format_of_zip(file) if kind == "zip" else kind


def format_of_head(head: bytes, name: str) -> str:
    """One that we read, or "binary"."""
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, head, re.DOTALL):
            return kind
    kind = EXTENSIONS.get(Path(name).suffix.lower(), "text")
    return "binary" if kind == "text" and _is_binary(head) else kind


def _format_of_zip(file: Path) -> str:
    with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & set(archive.namelist()):
            return "workbook"
    return "workbook" if EXTENSIONS.get(file.suffix.lower()) == "workbook" else "zip"


def evident_encoding(head: bytes) -> tuple[str | None, bool]:
    """The encoding that a text's first bytes show, and whether they do so by a byte-order mark."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, True
    for encoding, high_bytes in (("utf-16-le", head[1:200:2]), ("utf-16-be", head[0:200:2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding, False
    return None, False


def is_unicode(file: Path) -> bool:
    """Whether a small file shows its own encoding."""
    with file.open("rb") as stream:
        content = stream.read(2**24)
    return bool(evident_encoding(content)[0]) or "\ufffd" not in content.decode("utf-8", "replace")


def _is_binary(head: bytes) -> bool:
    if head.startswith(_START_AS_TEXT):
        return True
    for encoding in (evident_encoding(head)[0] or "latin-1", "utf-32-le", "utf-32-be"):
        text = head.decode(encoding, "ignore")
        controls = len(re.findall("[\x00-\x08\x0e-\x19]", text))
        # Almost any bytes are some UTF-32, but only a few at a time.
        if 4 * len(text) >= len(head) - 8 and "\0" not in text and 50 * controls <= len(text):
            return False
    return True


def unreadable(file: Path) -> DataError:
    """The refusal of a binary file."""
    with file.open("rb") as stream:
        head = stream.read(HEAD_BYTES)
    named = [name for name, signature in _UNREAD.items() if re.match(signature, head, re.DOTALL)]
    extension = f"{file.suffix} " if file.suffix and file.suffix.lower() not in EXTENSIONS else ""
    what = named[0] if named else f"a binary {extension}file of a format not known here, or damaged"
    remedy = "Unpack it first" if what.endswith("archive") else "Export its table as CSV or Parquet"
    return DataError(
        f"{file.name} is {what}. {remedy}. The formats read are delimited text, Parquet, Feather, DuckDB, Excel, "
        "OpenDocument, SAS, Stata, SPSS and R, also inside zip, gzip, zstd, bz2 or xz."
    )
