"""Text as it really comes gives the clean file's result, or a message that names the ambiguity."""

import gzip
import random
import re
from contextlib import suppress

import pandas as pd
import pytest
from support import LUNG, assert_same, cells, fixture, said

from dr_engine import DataError, DrEngineError, cox, curve

OPTIONS = LUNG | {"model": "âge + sex + wt.loss", "missing": "drop"}
FRAME = fixture("lung").assign(âge=lambda d: d.age + 0.25, sex=lambda d: d.sex.map({1: "männlich", 2: "weiblich"}))
CLEAN = FRAME.to_csv(index=False)
HEADER, BODY = CLEAN.split("\n", 1)


def with_missing(mark):
    return FRAME.to_csv(index=False, na_rep=mark)


FORMS = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzipped utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "semicolons": FRAME.to_csv(index=False, sep=";"),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "pipes": FRAME.to_csv(index=False, sep="|"),
    "aligned with spaces": FRAME.to_string(index=False, na_rep="NA"),
    "as R prints it, under a title": "The lung study, by time\n" + FRAME.to_string(na_rep="NA"),
    "spaces and decimal commas": FRAME.to_csv(index=False, sep=" ", decimal=",", na_rep=".").replace("\n", " \n"),
    "a cell of 5 MB": FRAME.assign(note=["x, " * 1_700_000] + [""] * 227).to_csv(index=False),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 100),
    "no last line end": CLEAN.rstrip(),
    "title rows": "Lung study, extract of 2020\n\n" + CLEAN,
    "padded title": "Lung study" + "," * 10 + "\n" + CLEAN,
    "excel's sep line": "sep=;\n" + FRAME.to_csv(index=False, sep=";"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,,,,,,,,,\n  \n", 3) + ",,,,,,,,,,\n",
    "padded cells": CLEAN.replace(",", " ,  "),
    "padded quotes": FRAME.to_csv(index=False, quoting=1).replace(",", "  ,  "),
    "no-break spaces": CLEAN.replace(",", "\u00a0,"),
    "trailing delimiters": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "write.csv": FRAME.to_csv(),
    "write.table": FRAME.to_csv(index_label=False, sep="\t"),
    "upper-case headers": HEADER.upper() + "\n" + BODY,
    "decomposed accents": HEADER.replace("â", "a\u0302") + "\n" + BODY,
    **{f"missing as {mark}": with_missing(mark) for mark in ("NA", ".", "NULL", " ", ".A", "NaN")},
}


def written(folder, content, name="data.csv"):
    file = folder / name
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return file


@pytest.fixture(scope="module")
def wanted():
    return cox(FRAME, **OPTIONS)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow
def test_every_form_gives_the_clean_result(tmp_path, wanted, form):
    assert_same(cox(written(tmp_path, FORMS[form]), **OPTIONS), wanted)


def test_a_long_cell_in_a_column_in_use(tmp_path):
    file = written(tmp_path, f"id,time,status\n{'é' * 1_500_000},1,1\nb,2,0\n")
    assert cells(curve(file, at=1), "survival") == 0.5


def test_a_code_page_is_never_assumed_silently(tmp_path):
    file = written(tmp_path, "time,status,g\n1,1,Łódź\n".encode("cp1250"))
    assert said(curve(file, group="g"), "`encoding=")
    assert set(curve(file, group="g", encoding="cp1250").table.group) == {"Łódź"}


@pytest.mark.parametrize("text", ['time,status\n"1,250",1\n', "time;status\n1.250;1\n", "time\tstatus\n1,250\t1\n"])
def test_an_ambiguous_decimal_mark_asks(tmp_path, text):
    file = written(tmp_path, text)
    with pytest.raises(DataError, match="has '1[.,]250'.*`decimal="):
        curve(file)
    assert sorted(cells(curve(file, decimal=mark), "median")[0] for mark in ".,") == [1.25, 1250]


def test_the_rest_of_a_file_settles_its_decimal_mark(tmp_path):
    assert cells(curve(written(tmp_path, "time;status;x\n1.250;1;0,5\n")), "median") == 1250
    assert cells(curve(written(tmp_path, "time;status;x\n1.250;1;0.5\n")), "median") == 1.25


def test_a_type_that_changes_a_million_rows_in(tmp_path):
    rows = "id,time,status,g\n" + "".join(f"{i},1,0,1\n" for i in range(1_000_000))
    result = curve(written(tmp_path, rows + "A7,2.5,1,other\n"), group="g")
    assert cells(result, "median", group="other") == 2.5 and cells(result, "at_risk", group="1") == 1_000_000
    with pytest.raises(DataError, match="'time'.*1 value that cannot be read as a number, such as 'lost'"):
        curve(written(tmp_path, rows + "A7,lost,1,1\n"))


def test_a_stray_word_does_not_make_a_factor(tmp_path):
    file = written(tmp_path, "time,status,x\n1,1,2\n2,1,<0.5\n3,1,3\n4,0,2\n5,1,3\n")
    with pytest.raises(DataError, match=r"such as '<0.5'.*`detection_limits=True`.*C\(x\)"):
        cox(file, model="x")
    assert said(cox(file, model="x", na_values="<0.5", missing="drop"), "Dropped 1 subject")
    assert len(cells(cox(file, model="C(x)"), "coefficient")) == 2


def test_a_number_can_be_declared_missing_and_na_a_value(tmp_path):
    file = written(tmp_path, "time,status,g\n1,1,NA\n-99,1,NA\n")
    assert cells(curve(file, group="g", na_values="-99", missing="drop"), "at_risk", group="NA") == 1


def test_leading_zeros_keep_ids_distinct_and_ids_match_across_types(tmp_path):
    subjects = written(tmp_path, "id,time,status\n007,1,1\n08,2,1\n9,3,1\n")
    visits = pd.DataFrame({"id": [7.0, 8, 9], "at": 0, "x": [1, 0, 1]})
    options = {"visit_time": "at", "model": "x"}
    assert_same(
        cox(subjects, visits=visits, **options),
        cox(pd.DataFrame({"time": [1, 2, 3], "status": 1, "x": [1, 0, 1]}), model="x"),
    )
    twins = written(tmp_path, "id,time,status\n007,1,1\n07,2,1\n7,3,1\n9007199254740993,3,0\n9007199254740992,3,0\n")
    assert cells(curve(twins, at=1), "at_risk") == 5
    with pytest.raises(DataError, match="'007' and '7' are distinct in one table"):
        cox(twins, visits=visits, **options)


@pytest.mark.parametrize(
    "name", ["select", 'a "b" c', "x'); DROP TABLE t; --", "subject", "group", "c0", "exit", "{0}%s\\", "[red]"]
)
def test_any_header_and_label_stay_text(tmp_path, lung, name):
    data = pd.DataFrame({"time": lung.time, "status": lung.status, name: lung.sex.map({1: name, 2: "~"})})
    folder = tmp_path / "it's [1]"
    folder.mkdir()
    data.to_csv(folder / "d.csv", index=False)
    data.to_parquet(folder / "d.parquet")
    for source in (folder / "d.csv", folder / "d.parquet"):
        assert (
            cells(curve(source, group=name, at=365, **LUNG), "at_risk", group=name)
            == ((lung.sex == 1) & (lung.time >= 365)).sum()
        )
    assert cells(cox(folder / "d.csv", model=f"`{name}`", **LUNG), "coefficient") == pytest.approx(
        cells(cox(lung, model="sex", **LUNG), "coefficient")
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN[:-20], r"line 229 of data.csv: it has \d+ fields, but the header has 11.*truncated"),
        (CLEAN + "Total: 228 rows\n", "line 230.*footer"),
        (CLEAN.replace(",weiblich", ',"weiblich', 1), "stray quote"),
        (gzip.compress(CLEAN.encode())[:-200], "truncated or damaged"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
        ("", "is empty"),
        (HEADER + "\n", "no subjects"),
        (b"PK\3\4\0\0\x08\0" + bytes(range(128)), "truncated or damaged"),
        (CLEAN + "\0\n", "line 230 has a zero byte"),
        ("time status âge sex wt.loss\n1 1 5 a 0\n2 1 5 a 0\n3   5 b 0\n", "line 4.*a missing value needs a mark"),
        (CLEAN.replace("inst", "time", 1), "several columns that match 'time'"),
    ],
    ids=lambda value: re.sub(r"\W", "", str(value))[:12],
)
def test_damaged_files_are_refused(tmp_path, content, message):
    with pytest.raises(DataError, match=message):
        cox(written(tmp_path, content), **OPTIONS)


@pytest.mark.slow
def test_fuzzed_files_are_read_or_refused(tmp_path):
    generator, read = random.Random(3), 0
    debris = [
        b'"',
        b",",
        b";",
        b"\n",
        b"\r",
        b"\0",
        b"\xff\xfe",
        b"\xef\xbb\xbf",
        b"\xe9",
        b"\x81",
        b" ",
        b"\t",
        b"NA",
        b"1e999",
        b"-",
        b"\\",
        b"\x1f\x8b",
    ]
    for _ in range(80):
        content = bytearray(b'id,time,status,g\n1,1.5,1,"a"\n2,2,0,b\n3,3,1,a\n4,4,1,b\n')
        for _ in range(generator.randint(1, 3)):
            at = generator.randrange(len(content))
            content[at : at + generator.choice([0, 0, 1, 5])] = generator.choice(debris)
        with suppress(DrEngineError):
            read += bool(curve(written(tmp_path, bytes(content)), group="g", at=2))
    assert read > 5
