"""Each format of file, packed or not, is read or named."""

import bz2
import gzip
import io
import lzma
import pickle
import sqlite3
import tarfile
import zipfile
from contextlib import closing

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from pyarrow import feather, orc
from support import FIXTURES, cells, said

from dr_engine import DataError, OptionError, cox, curve

FOUR = pd.DataFrame({"id": [1, 2, 3, 4], "time": [1.0, 2, 3, 4], "status": [1, 0, 1, 0]})
CSV = FOUR.to_csv(index=False).encode()


def survival(data, **options):
    """By time 3, that of FOUR is (3/4)(1/2)."""
    return cells(curve(data, at=3, **options), "survival")[0]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def saved(file, content):
    file.write_bytes(content)
    return file


PACKERS = {
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zst": lambda content: pa.compress(content, "zstd", asbytes=True),
    "zip": lambda content: zipped({"folder/extract": content}),
}


@pytest.mark.parametrize("packing", PACKERS)
def test_packed_files(tmp_path, packing):
    pyreadstat.write_dta(FOUR, tmp_path / "four")
    for content in (CSV, (tmp_path / "four").read_bytes()):
        file = saved(tmp_path / f"data.{packing}", PACKERS[packing](content))
        assert survival(file) == 3 / 8
        with pytest.raises(DataError, match="truncated or damaged"):
            survival(saved(file, file.read_bytes()[:-9]))


@pytest.mark.parametrize("packing", ["bz2", "xz", "zst"])
def test_a_file_packed_in_several_runs_is_read_to_its_end(tmp_path, packing):
    assert survival(saved(tmp_path / "data", PACKERS[packing](CSV[:31]) + PACKERS[packing](CSV[31:]))) == 3 / 8


def test_the_tables_of_a_zip_archive(tmp_path):
    visits = b"id,at,x\n1,0,1\n2,0,0\n3,0,0\n4,0,1\n"
    file = saved(tmp_path / "a.zip", zipped({"README.txt": "About", "__MACOSX/._a.csv": "", "../../a.csv": CSV}))
    assert survival(file) == 3 / 8 and not (tmp_path.parent / "a.csv").exists()
    saved(file, zipped({"people.csv": CSV, "labs.csv": visits}))
    with pytest.raises(DataError, match="Name it with `table=.*people.csv, labs.csv"):
        survival(file)
    fitted = cox(file, table="people.csv", visits_table="labs", visit_time="at", model="x")
    assert cells(fitted, "coefficient") == cells(cox(FOUR.assign(x=[1, 0, 0, 1]), model="x"), "coefficient")
    saved(file, zipped({"1.csv": FOUR[:1].to_csv(), "2.csv": FOUR[1:].to_csv()}))
    assert survival(file, table="*.csv") == 3 / 8


def test_a_folder_says_which_parts_it_leaves(tmp_path):
    saved(tmp_path / "1.csv.xz", lzma.compress(FOUR[:1].to_csv().encode()))
    saved(tmp_path / "2.csv.bz2", bz2.compress(FOUR[1:3].to_csv().encode()))
    assert cells(curve(tmp_path, at=0), "at_risk") == 3
    FOUR[3:].to_csv(tmp_path / "3.csv")
    assert said(curve(tmp_path), "1.csv.xz, 2.csv.bz2 is not read")
    assert survival(f"{tmp_path}/*") == 3 / 8


@pytest.mark.filterwarnings("ignore:.*Feather V1")
def test_feather_and_arrow_streams(tmp_path):
    table = pa.Table.from_pandas(FOUR)
    feather.write_feather(table, tmp_path / "batches", chunksize=3)
    feather.write_feather(table, tmp_path / "first version", version=1)
    with pa.ipc.new_stream(tmp_path / "stream", table.schema) as stream:
        stream.write_table(table)
    for name in ("batches", "first version", "stream"):
        assert survival(tmp_path / name) == 3 / 8
    with pytest.raises(DataError, match="truncated or damaged"):
        survival(saved(tmp_path / "cut", (tmp_path / "batches").read_bytes()[:-20]))


def test_what_r_saves():
    """fixtures/r_files.R has the values: exits on days 10, 30, 59 and 200, of which the first two are deaths."""
    file = FIXTURES / "kinds.rds"
    for options in (
        {},
        {"origin": "entry", "time": "exit"},
        {"origin": "zoned", "time": "exit"},
        {"time": "weeks", "status": "outcome", "cause": "Dead", "censored": "Alive"},
    ):
        result = curve(file, **options)
        assert cells(result, "survival", "time") == pytest.approx([10, 30, 59, 200])
        assert list(cells(result, "survival")) == [0.75, 0.5, 0.5, 0.5] and not result.warnings
    by_town = curve(file, group="town", missing="drop", at=0)
    assert list(cells(by_town, "at_risk", "group")) == ["Oslo", "Tromsø"] and list(cells(by_town, "at_risk")) == [1, 2]
    by_dose = curve(file, group="dose", missing="drop", categories="declared", at=0)
    assert list(cells(by_dose, "at_risk", "group")) == ["low", "high"] and list(cells(by_dose, "at_risk")) == [2, 1]
    assert cells(curve(file, where="age > 0 & score > 0", at=0), "at_risk") == 2
    with pytest.raises(DataError, match="'both' is a list or a matrix"):
        curve(file, time="both")


def test_an_r_workspace_and_a_damaged_file(tmp_path):
    with pytest.raises(DataError, match="`table=`, from: kinds, fewer"):
        curve(FIXTURES / "kinds.RData")
    assert cells(curve(FIXTURES / "kinds.RData", table="fewer", at=0), "at_risk") == 2
    with pytest.raises(OptionError, match="holds one object"):
        curve(FIXTURES / "kinds.rds", table="fewer")
    with pytest.raises(DataError, match="truncated"):
        curve(saved(tmp_path / "cut.rds", lzma.decompress((FIXTURES / "kinds.rds").read_bytes())[:300]))


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_that_is_cut_short(tmp_path, version):
    """Rows of 24 bytes, in records of 80. Only version 8 counts its rows, and so shows a cut where both end."""
    file = tmp_path / "d.xpt"
    pyreadstat.write_xport(pd.concat([FOUR] * 10).assign(id=range(40)), file, file_format_version=version)
    whole = file.read_bytes()
    assert survival(file) == 3 / 8
    for lost in (80, 160, 24, *([240] if version == 8 else [])):
        with pytest.raises(DataError, match="truncated"):
            survival(saved(file, whole[:-lost]))
    with pytest.raises(DataError, match="several data sets"):
        survival(saved(file, whole + whole[240:]))


def test_other_binary_formats_are_named(tmp_path):
    with closing(sqlite3.connect(tmp_path / "an SQLite database")) as connection:
        FOUR.to_sql("four", connection)
    orc.write_table(pa.Table.from_pandas(FOUR), tmp_path / "an ORC file")
    saved(tmp_path / "a Python pickle", gzip.compress(pickle.dumps(FOUR)))
    saved(tmp_path / "an HDF5 file", b"\x89HDF\r\n\x1a\n" + bytes(500))
    saved(tmp_path / "a PDF document", b"%PDF-1.7\n1 0 obj\n")
    with tarfile.open(tmp_path / "a tar archive", "w:gz") as archive:
        archive.add(tmp_path / "a PDF document", "report.pdf")
    for file in tmp_path.iterdir():
        with pytest.raises(DataError, match=f"is {file.name}[.,] ") as refusal:
            curve(file)
        assert "encoding" not in str(refusal.value)
    for content in (np.random.default_rng(1).bytes(5_000), np.arange(500, dtype="<i2").tobytes()):
        with pytest.raises(DataError, match="is a binary .fst file of a format not known"):
            curve(saved(tmp_path / "data.fst", content))
    assert survival(saved(tmp_path / "text", CSV.replace(b"id", b"ORCID"))) == 3 / 8


ROWS = [["born", "time", "status", "x"], ["2015-01-01", "2015-01-31", 1, "#DIV/0!"], ["2015-01-01", "#N/A", 0, 1]]


def as_xlsx(file, rows=ROWS):
    book = openpyxl.Workbook()
    book.create_sheet("Data")
    for row in [[], *rows]:
        book["Data"].append([None, *row])
    book.save(file)


def as_xls(file):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate(ROWS):
        for j, cell in enumerate(row):
            if str(cell).startswith("#"):
                sheet.row(i).set_cell_error(j, cell.replace("#N/A", "#N/A!"))
            else:
                sheet.write(i, j, cell)
    book.save(file)


def as_ods(file):
    def cell(value):
        error = ' office:string-value="" calcext:value-type="error"' if str(value).startswith("#") else ""
        return f'<table:table-cell office:value-type="string"{error}><text:p>{value}</text:p></table:table-cell>'

    blank = '<table:table-cell table:number-columns-repeated="2"/>'
    rows = "".join(f"<table:table-row>{blank}{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text", "calcext"))
    content = f'<office:document {spaces}><table:table table:name="Data">{rows}</table:table></office:document>'
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    saved(file, zipped({"mimetype": kind, "META-INF/manifest.xml": "<manifest/>", "content.xml": content}))


@pytest.mark.parametrize("write", [as_xlsx, as_xls, as_ods])
def test_an_error_cell_is_not_an_open_exit(tmp_path, write):
    file, options = tmp_path / f"d.{write.__name__[3:]}", {"origin": "born", "closing_date": "2015-12-31"}
    write(file)
    with pytest.raises(DataError, match="'time' has cells with the error #N/A.*`na_values="):
        curve(file, **options)
    assert list(cells(curve(file, na_values="time=#N/A", **options), "survival", "time")) == [30, 364]
    result = curve(file, na_values="time=#N/A", group="x", missing="drop", **options)
    assert set(result.table.group) == {"1"} and said(result, "error #DIV/0!, which are read as missing")


def test_a_formula_without_its_result_is_an_error(tmp_path):
    as_xlsx(tmp_path / "d.xlsx", [ROWS[0], ["2015-01-01", "=B3+30", 0, 1]])
    with pytest.raises(DataError, match="#UNCALCULATED"):
        curve(tmp_path / "d.xlsx", origin="born", closing_date="2015-12-31")


def test_an_option_of_text_files_says_when_it_does_not_apply():
    assert said(curve(FOUR, decimal=","), "`decimal=` is not used")
