"""What R, spreadsheets and compressors write that is easily misread."""

import bz2
import gzip
import lzma
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlsxwriter
import xlwt
from support import FIXTURES, assert_same, cells, said

from dr_engine import DataError, cox, curve

AWKWARD = FIXTURES / "awkward.rds"
FOUR = pd.DataFrame({"time": [1, 2, 3, 4], "status": [1, 0, 1, 0]})


def times(data, **options):
    return list(cells(curve(data, **options), "survival", "time"))


def test_rs_compact_vectors_beside_a_raw_one():
    assert times(AWKWARD, time="down") == [1, 2, 3, 4]
    result = curve(AWKWARD, time="down", group="code", missing="drop")
    assert set(result.table.group) == {"0.3", "1000000", "1000000 vs 0.3", ""} and said(result, "Dropped 1 subject")
    visits = pd.DataFrame({"id": [100_000, 1_000_000, 1_000_001, 7], "at": 0, "x": [1, 3, 2, 5]})
    assert not said(cox(AWKWARD, time="down", visits=visits, visit_time="at", model="x"), "subject")
    with pytest.raises(DataError, match="'bytes' holds raw bytes"):
        curve(AWKWARD, time="bytes")


def test_lubridates_spans_are_durations():
    assert times(AWKWARD, time="duration") == times(AWKWARD, time="interval") == [10, 30, 59, 200]
    assert times(AWKWARD, time="period") == [10, 30.5, 2 * 30.4375, 365.25]


def test_rs_latin1_is_that_of_windows():
    assert "€ Š" in set(curve(AWKWARD, time="down", group="ward").table.group)


def test_a_workspace_in_a_zip(tmp_path):
    with zipfile.ZipFile(file := tmp_path / "a.zip", "w") as archive:
        archive.write(FIXTURES / "kinds.RData", "study.RData")
    with pytest.raises(DataError, match="Name it with `table=`, from: kinds, fewer"):
        curve(file)
    assert times(file, table="fewer") == [10, 30]
    with pytest.raises(DataError, match="Unpack it"):
        curve(file, table="study.RData")


PACKERS = {"xz": lzma.compress, "bz2": bz2.compress, "gz": gzip.compress}
PACKERS["zst"] = lambda data: pa.compress(data, "zstd", asbytes=True)


@pytest.mark.parametrize("kind", PACKERS)
def test_every_stream_is_read_or_the_file_is_refused(tmp_path, kind):
    first, second = map(PACKERS[kind], (b"time,status\n1,1\n2,0\n", b"3,1\n4,0\n"))
    file = tmp_path / f"a.csv.{kind}"
    for padding in (0,) if kind == "zst" else (0, 4, 2**20 + 8):
        file.write_bytes(first + bytes(padding) + second + bytes(padding))
        assert times(file) == [1, 2, 3, 4]
    damages = [b"?" + second[1:], second[:-3], second[:12] + b"????" + second[16:]]
    for damaged in damages[:2] if kind == "zst" else damages:  # which has no checksum here
        file.write_bytes(first + damaged)
        with pytest.raises(DataError, match="damaged|cannot be read"):
            curve(file)


@pytest.mark.parametrize("results", [False, True])
def test_formulas_that_were_never_calculated(tmp_path, results):
    with xlsxwriter.Workbook(file := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["time", "status", "unused"])
        for i, (time, status) in enumerate(FOUR.to_numpy().tolist(), 1):
            sheet.write_row(i, 0, [time, status, "=1+1"])
            if i > 2:
                sheet.write_formula(i, 1, f"=MOD(A{i + 1},2)", value=status if results else 0)
    if results:
        assert_same(curve(file), curve(FOUR))
        return
    with pytest.raises(DataError, match="'status' has formulas that were saved without being calculated"):
        curve(file)
    assert times(file, na_values="#UNCALCULATED", missing="drop") == [1, 2]


def test_every_cell_of_an_array_formula_is_uncalculated(tmp_path):
    with xlsxwriter.Workbook(file := tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        for i, row in enumerate([["time", "status", "x", "y"], *FOUR.to_numpy().tolist()]):
            sheet.write_row(i, 0, row)
        sheet.write_array_formula("C2:D4", "{=A2:B4}")
        sheet.write(4, 3, 1)
    assert times(file, group="y", na_values="#UNCALCULATED", missing="drop") == [4]


ROWS = [["An extract", None, None], ["arm", "time", "status"], ["a", 1, 1], [None, 2, 0], ["b", 3, 1], [None, 4, 0]]
MERGED = [(0, 0, 0, 2), (2, 3, 0, 0), (4, 5, 0, 0)]  # first and last row, first and last column


def _merged_xlsx(file):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    for top, bottom, left, right in MERGED:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    hidden = book.create_sheet("Lists")
    hidden.append(["time", "status"])
    hidden.sheet_state = "hidden"
    book.save(file)


def _merged_xls(file):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for i, j in np.ndindex(len(ROWS), 3):
        sheet.write(i, j, ROWS[i][j])
    for top, bottom, left, right in MERGED:
        sheet.write_merge(top, bottom, left, right, ROWS[top][left])
    book.save(file)


def _merged_ods(file):
    def cell(value):
        span = ' table:number-rows-spanned="2"' * (value in ("a", "b"))
        whole = f'<table:table-cell office:value-type="string"{span}><text:p>{value}</text:p></table:table-cell>'
        return "<table:covered-table-cell/>" if value is None else whole

    rows = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in ROWS)
    spaces = " ".join(f'xmlns:{name}="urn:{name}"' for name in ("office", "table", "text"))
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        table = f'<table:table table:name="Data">{rows}</table:table>'
        archive.writestr("content.xml", f"<office:document {spaces}>{table}</office:document>")


@pytest.mark.parametrize("write", [_merged_xlsx, _merged_xls, _merged_ods])
def test_merged_cells_have_their_ranges_value_and_a_hidden_sheet_is_passed_over(tmp_path, write):
    write(file := tmp_path / f"a.{write.__name__.rpartition('_')[2]}")
    assert_same(curve(file, group="arm"), curve(FOUR.assign(arm=list("aabb")), group="arm"))


@pytest.mark.parametrize(("converted", "warns"), [(datetime(2015, 3, 1), True), (datetime(2015, 1, 30), False)])
def test_dates_that_a_spreadsheet_has_half_converted(tmp_path, converted, warns):
    book = openpyxl.Workbook()
    for row in (["born", "time", "status"], ["2015-01-01", converted, 1], ["2015-01-01", "25/01/2015", 0]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert any("swaps the day" in each for each in curve(tmp_path / "a.xlsx", origin="born").serious) == warns


@pytest.mark.parametrize("form", ["csv", "decimal commas", "parquet", "factor"])
def test_limits_of_detection(tmp_path, lung, form):
    lung = lung[["time", "status"]].assign(
        lab=(lung.age / 10).clip(5.5, 7.5), band=np.where(lung.age < 60, "<60", "60+")
    )
    typed = lung.assign(lab=lung.lab.map(str).replace({"5.5": "<5.5", "7.5": "≥ 7.5"}))
    file = tmp_path / "labs"
    if form == "csv":
        typed.to_csv(file, index=False)
    elif form == "decimal commas":
        typed.assign(lab=typed.lab.str.replace(".", ",")).to_csv(file, index=False, sep=";")
    else:
        typed.astype({"lab": "category" if form == "factor" else str}).to_parquet(file)
    options = {"model": "log(lab) + band", "cause": 2, "censored": 1, "detection_limits": True}
    result = cox(file, **options)
    assert_same(result, cox(lung, **options))
    assert any(f"has {lung.lab.isin([5.5, 7.5]).sum()} values beyond a limit" in note for note in result.notes)
    assert not said(result, "is not used") and said(cox(lung, **options), "`detection_limits=True` is not used")


def test_decimal_and_encoding_settle_what_the_profiles_leave_open(tmp_path, lung):
    lung = lung.assign(town=np.where(lung.sex == 1, "Łódź", "Oslo"), w=lung.age / 50)
    lung.to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="cp1250")
    options = {"model": "w + town", "cause": 2, "censored": 1, "at": 300}
    expected = cox(lung, predict=pd.DataFrame({"w": [1.25], "town": "Łódź"}), **options)
    for text, encoding in (("w;town\n1,250;Łódź\n", "cp1250"), ("w,town\n1.250,Łódź\n", "utf-8")):
        (tmp_path / "p.csv").write_text(text, encoding)
        for data in (tmp_path / "a.csv", lung):
            result = cox(data, predict=tmp_path / "p.csv", decimal=",", encoding="cp1250", **options)
            assert_same(result, expected)
            assert not said(result, "is not used")
