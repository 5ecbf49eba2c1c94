"""A value means the same however it is stored: its precision, its unit, its codes, its labels and its categories."""

import unicodedata
from decimal import Decimal

import duckdb
import ibis
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from support import LUNG, assert_same, cells, fixture, said

from dr_engine import DataError, OptionError, ate, cox, curve, landmark
from dr_engine.sql.sources.files.statistical import as_entered

SIX = pd.DataFrame({"time": [1.0, 2, 3, 4, 5, 6], "status": [1, 1, 0, 1, 1, 0], "x": [5.7, 5.2, 5.7, 6.4, 5.2, 5.7]})


def saved(frame, folder, form, **settings):
    file = folder / f"data.{form}"
    if form in ("dta", "sav"):
        getattr(pyreadstat, f"write_{form}")(frame, file, **settings)
    elif form == "csv":
        frame.to_csv(file, index=False, **settings)
    elif form == "xlsx":
        frame.to_excel(file, index=False)
    elif form != "frame":
        getattr(frame, f"to_{form}")(file)
    return frame if form == "frame" else file


def sizes(data, **options):
    result = curve(data, at=0, **options)
    return list(zip(cells(result, "at_risk", "group"), cells(result, "at_risk"), strict=True))


def test_single_precision_keeps_its_decimal_value(tmp_path):
    single = SIX.astype({"x": "float32"})
    single.to_stata(tmp_path / "d.dta")
    (tmp_path / "parts").mkdir()
    single[:3].to_parquet(tmp_path / "parts" / "1.parquet")
    SIX[3:].to_parquet(tmp_path / "parts" / "2.parquet")
    decimals = pa.Table.from_pandas(SIX.assign(x=[Decimal(f"{x:.1f}{'0' * 24}") for x in SIX.x]))
    for data in (single, SIX.astype({"x": "float16"}), tmp_path / "d.dta", tmp_path / "parts", decimals):
        assert sizes(data, where="x >= 5.7", group="x") == [("5.7", 3), ("6.4", 1)]
    options = {"state": "x", "bins": 5.7, "informative": 0, "at": 2, "method": "km"}
    assert_same(landmark(single, **options), landmark(SIX, **options))


def test_single_precision_loses_the_digits_of_an_id():
    assert said(curve(SIX.assign(id=np.arange(6, dtype="float32") * 1e7)), "cannot hold every digit")


@pytest.mark.parametrize("width", [4, 5, 6])
def test_a_short_sas_number_is_the_decimal_that_was_entered(width):
    entered = np.array([5.7, -0.3, 123.45, 0.0, 64.0, 0.0625, np.nan])
    cut = (entered.view(np.uint64) >> (64 - 8 * width) << (64 - 8 * width)).view(float)
    np.testing.assert_array_equal(as_entered(cut, width, ibm=False), entered)
    # 5.7 is 0x5.B333..., and IBM's format has two hexadecimal digits in each byte after the first.
    assert as_entered(np.array([float.fromhex("5.B" + "3" * (2 * width - 4))]), width, ibm=True) == 5.7


CODED = pd.DataFrame({"id": [99, 2, 3, 4], "time": [99.0, 1, 2, 3], "status": 1, "age": [50.0, 99, 999, 60]})


@pytest.mark.parametrize("form", ["frame", "csv", "parquet", "dta", "xlsx"])
def test_missing_codes_in_every_format(tmp_path, form):
    data = saved(CODED, tmp_path, form)
    for codes, kept in (("999", 3), ("age=99", 3), ("999,AGE=99.0", 2), ({"age": [99, 999]}, 2), ("99", 2)):
        assert sizes(data, na_values=codes, where="age > 0", missing="drop") == [("", kept)]


def test_missing_codes_as_text_as_labels_and_in_visits(tmp_path):
    options = {"na_values": "999,g=?", "group": "g", "missing": "drop"}
    assert sizes(CODED.assign(g=["a", "?", "999.0", "0999"]), **options) == [("0999", 1), ("a", 1)]
    assert sizes(saved(CODED.assign(g=[1, 999.0, 1, 1]), tmp_path, "csv", sep=";", decimal=","), **options) == [
        ("1", 3)
    ]
    labelled = saved(CODED.assign(g=[1, 9, 1, 1]), tmp_path, "dta", variable_value_labels={"g": {9: "?"}})
    assert sizes(labelled, **options) == [("1", 3)]
    visits = pd.DataFrame({"id": [99, 99, 2, 3, 4], "at": [0, 0.5, 0, 0, 0], "x": [1, -1, 1, 0, 2]})
    assert_same(
        cox(CODED, visits=visits, visit_time="at", model="x", na_values="x=-1"),
        cox(CODED.assign(x=[1, 1, 0, 2]), model="x"),
    )


def test_a_code_of_one_column_leaves_the_defaults_and_needs_its_column(tmp_path):
    file = saved(CODED.assign(age=["NA", "99", "1", "a=1"]), tmp_path, "csv")
    assert sizes(file, na_values="age=99,age=a=1", group="age", missing="drop") == [("1", 1)]
    assert sizes(file, na_values="a=1", group="age", missing="drop") == [("1", 1), ("99", 1), ("NA", 1)]
    with pytest.raises(OptionError, match="no column 'agee'. Did you mean 'age'.*backticks"):
        curve(file, na_values="agee=99")
    assert sizes(file, na_values="`agee=99`") == [("", 4)]


@pytest.mark.parametrize("form", ["frame", "parquet", "feather", "csv", "xlsx"])
def test_durations_are_times_in_the_unit(tmp_path, form):
    data = SIX.assign(time=pd.to_timedelta(SIX.time * 365.25, "D"))
    if form == "xlsx":  # pandas gives a duration no format of its own
        with pd.ExcelWriter(file := tmp_path / "data.xlsx", engine="openpyxl") as book:
            data.to_excel(book, index=False)
            for cell in book.sheets["Sheet1"]["A"]:
                cell.number_format = "[h]:mm:ss"
    assert_same(curve(file if form == "xlsx" else saved(data, tmp_path, form), unit="years"), curve(SIX))


def test_durations_of_other_kinds(tmp_path):
    data = SIX.assign(time=pd.to_timedelta(SIX.time, "D"))
    data[:3].astype({"time": "timedelta64[s]"}).to_parquet(tmp_path / "1.parquet")
    data[3:].astype({"time": "timedelta64[ns]"}).to_parquet(tmp_path / "2.parquet")
    hours = saved(SIX.assign(time=SIX.time * 86_400), tmp_path, "sav", variable_format={"time": "DTIME14"})
    for source in (pl.from_pandas(data), ibis.memtable(data), f"{tmp_path}/*.parquet", hours):
        assert_same(curve(source), curve(SIX))
    months = ibis.duckdb.connect().sql("SELECT unnest([INTERVAL 1 MONTH, INTERVAL 14 MONTH]) AS time, 1 AS status")
    assert list(cells(curve(months, unit="months"), "survival", "time")) == [1, 14]
    SIX.astype({"time": int}).to_parquet(tmp_path / "3.parquet")
    with pytest.raises(DataError, match="Write it with one type"):
        curve(f"{tmp_path}/*.parquet")
    with pytest.raises(OptionError, match="`unit=` has no meaning without `origin="):
        curve(SIX, unit="years")


@pytest.mark.parametrize("form", ["frame", "csv"])
def test_unicode_forms_are_one_text(tmp_path, form):
    forms = [unicodedata.normalize(each, "Décès") for each in ("NFC", "NFD")]
    data = saved(SIX.assign(g=forms * 3, status=[*forms, "-"] * 2), tmp_path, form)
    for typed in forms:
        result = curve(data, group="g", where=f'g == "{typed}"', cause=typed, censored="-", at=2)
        assert list(cells(result, "survival", group=forms[0])) == pytest.approx([4 / 6])


def test_labels_on_text(tmp_path, lung):
    data = (
        lung[["time", "status", "sex"]]
        .replace({"status": {1: "A", 2: "D"}, "sex": {1: "M", 2: "F"}})
        .astype({"sex": str, "status": str})
    )
    labels = {"status": {"A": "Alive", "D": "Dead"}, "sex": {"M": "Man", "F": "Woman"}}
    file, options = saved(data, tmp_path, "sav", variable_value_labels=labels), {"cause": "Dead", "censored": "A"}
    assert sizes(file, group="sex", reference="M", **options) == [("Woman", 90), ("Man", 138)]
    assert sizes(file, where='sex == "Man" & sex != "F"', **options) == [("", 138)]
    wanted = cells(cox(lung, model="sex", **LUNG), "coefficient")
    assert cells(cox(file, model="sex", **options), "coefficient", term="sex[Man]") == pytest.approx(-wanted)
    for value in ("F", "Woman"):
        assert cells(cox(file, model=f'I(sex == "{value}")', **options), "coefficient") == pytest.approx(wanted)
    effect = ate(file, treatment="sex", reference="M", at=365, method="gformula", **options)
    assert set(cells(effect, "risk_difference", "group")) == {"Woman vs Man"}


def test_labels_that_look_like_codes(tmp_path):
    """As R saves factors: each code is one more than its label."""
    plain = SIX.assign(trt=[0, 1, 0, 0, 1, 0], status=[1, 0, 2, 1, 1, 0])
    labels = {name: {code + 1: str(code) for code in range(3)} for name in ("trt", "status")}
    shifted = plain.assign(trt=plain.trt + 1, status=plain.status + 1)
    file = saved(shifted, tmp_path, "dta", variable_value_labels=labels)
    clear = {"cause": 3, "censored": 0}
    for analyse, options in (
        (curve, clear | {"where": "trt == 1"}),
        (curve, clear | {"where": "trt > 0.5"}),
        (curve, {"cause": 2, "censored": 0}),
        (cox, clear | {"model": "I(trt == 1)"}),
    ):
        with pytest.raises(DataError, match="1 is labelled '0'.*is ambiguous.*`label_clash="):
            analyse(file, **options)
    assert sizes(file, group="trt", where='trt == "0"', **clear) == [("0", 4)]
    assert said(cox(file, model="trt", **clear), "As a number, it has its codes")
    assert_same(curve(file, where="trt == 1", label_clash="labels"), curve(plain, where="trt == 1"))
    options = {"where": "trt == 1", "group": "trt", "cause": 2, "censored": 1}
    assert_same(curve(file, label_clash="codes", **options), curve(shifted, **options))


DOSES = SIX.assign(dose=pd.Categorical(["low", "high", "mid"] * 2, ["low", "mid", "high"]))


@pytest.mark.parametrize("form", ["frame", "parquet", "feather", "enum", "polars"])
def test_declared_categories_are_followed_or_pointed_out(tmp_path, form):
    options = {"group": "dose"}
    if form == "enum":
        with duckdb.connect(data := tmp_path / "d.duckdb") as connection:
            connection.execute("CREATE TABLE t AS FROM DOSES")
        options["table"] = "t"
    elif form == "polars":
        data = pl.from_pandas(DOSES).cast({"dose": pl.Enum(["low", "mid", "high"])})
    else:
        data = saved(DOSES, tmp_path, form)
    assert said(curve(data, **options), "declares the categories low, mid, high, but its levels are taken in sort")
    assert [name for name, _ in sizes(data, **options)] == ["high", "low", "mid"]
    assert [name for name, _ in sizes(data, categories="declared", **options)] == ["low", "mid", "high"]


def test_when_categories_draw_no_warning():
    for options in ({"categories": "sorted"}, {"categories": "declared"}, {"reference": "low"}):
        assert not said(curve(DOSES, group="dose", **options), "categories")
    assert not said(curve(pl.from_pandas(DOSES).cast({"dose": pl.Categorical}), group="dose"), "categories")
    assert said(curve(SIX, categories="declared"), "`categories=` is not used")


def test_numeric_categories_are_a_factor_on_request():
    lung = fixture("lung").assign(band=lambda d: pd.Categorical(d.age // 15, [4, 2, 3, 5]))
    assert said(cox(lung, model="band", **LUNG), "is used as a number. Write C(band)")
    declared = cox(lung, model="band", categories="declared", **LUNG)
    assert list(cells(declared, "coefficient", "term")) == ["band[2]", "band[3]", "band[5]"]
    dummies = cox(lung, model="I(band == 2) + I(band == 3) + I(band == 5)", **LUNG)
    assert cells(declared, "coefficient") == pytest.approx(cells(dummies, "coefficient"))


@pytest.mark.parametrize("form", ["frame", "feather", "parquet"])
def test_cuts_and_periods_are_categories(tmp_path, form):
    data = SIX.assign(band=pd.cut(SIX.x, [5, 5.5, 7]), quarter=pd.PeriodIndex(["2020Q1", "2021Q3"] * 3, freq="Q"))
    if form == "parquet":  # which takes intervals, but not as categories
        data = data.astype({"band": "interval[float64, right]"})
    source, as_text = saved(data, tmp_path, form), data.astype({"band": str, "quarter": str})
    assert sizes(source, group="band") == [("(5.0, 5.5]", 2), ("(5.5, 7.0]", 4)]
    assert_same(cox(source, model="band + quarter"), cox(as_text, model="band + quarter"))
