"""Registry shapes that need no preparation: exits, periods, name and value rows, and groups of several columns."""

import re

import numpy as np
import pandas as pd
import pytest
from support import LUNG, assert_same, cells, fixture, said, simulated, split_rows

from dr_engine import DataError, OptionError, cox, curve, estimate

REGISTER = pd.DataFrame(
    {
        "born": "2015-01-01",
        "stroke": ["2015-01-11", None, None, "2015-02-10", "9999-12-31"],
        "death": ["2015-01-11", "2015-01-21", None, "2015-06-01", None],
        "moved": [None, None, "2015-01-31", None, None],
    }
)
EXITS = {"origin": "born", "exits": "stroke,death,moved", "censored": "moved", "closing_date": "2015-12-31", "at": 60}


def test_the_earliest_exit_wins_and_on_a_tie_the_first_listed():
    """Of five: a stroke on day 10, a death on day 20, a move on day 30, and of the last two a stroke on day 40."""
    result = curve(REGISTER, **EXITS)
    assert cells(result, "risk", term="stroke") == pytest.approx(1 / 5 + 3 / 5 * 1 / 2)
    assert cells(result, "risk", term="death") == pytest.approx(1 / 5) and not result.warnings
    swapped = curve(REGISTER, **EXITS | {"exits": ["death", "stroke", "moved"], "cause": "stroke"})
    assert cells(swapped, "risk", term="stroke") == pytest.approx(3 / 5 * 1 / 2)


def test_those_with_no_exit_are_never_dropped():
    with pytest.raises(DataError, match="None of `exits=` has a value: 1 subject.*`closing_date="):
        curve(REGISTER, **EXITS | {"closing_date": None, "missing": "drop"})
    times = pd.DataFrame({"death": [1, None, 3], "end": 2.0})
    with pytest.raises(DataError, match="add a column with the end of follow-up to `exits=` and `censored="):
        curve(times, exits="death")
    assert cells(curve(times, exits="death,end", censored="end", at=2), "survival") == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cause": "strok"}, "'strok' is not. Did you mean 'stroke'"),
        ({"time": "death"}, "`time=` cannot be combined with `exits="),
        ({"period_column": "born"}, "`origin=` cannot be combined with `period_column="),
        ({"repeats": "mean"}, "`repeats=` has no meaning without `visits="),
        ({"visit_name": "test"}, "`visit_name=` has no meaning without `visit_value="),
    ],
)
def test_options_that_conflict(change, message):
    with pytest.raises(OptionError, match=message):
        curve(REGISTER, **EXITS | change)


MONTHS = pd.DataFrame({"id": [1, 2, 2, 3, 3, 3, 4, 4, 4], "k": [0, 0, 1, 0, 1, 2, 0, 1, 2], "status": 0})
MONTHS.loc[[0, 2], "status"] = 1


@pytest.mark.parametrize("first", [0, 1])
def test_periods_from_0_or_1(first):
    result = curve(MONTHS.assign(k=MONTHS.k + first), period_column="k")
    assert list(cells(result, "survival", "time")) == [1, 2, 3] and list(cells(result, "risk")) == [0.25, 0.5, 0.5]


def test_indicators_of_each_way_of_leaving():
    """As gfoRmula has them: the outcome is missing where a competing event or censoring comes first."""
    rows = MONTHS.assign(y=MONTHS.status.mask(MONTHS.index == 5), d=(MONTHS.index == 5) * 1)
    result = curve(rows, period_column="k", exits="y,d", at=3)
    assert (cells(result, "risk", term="y"), cells(result, "risk", term="d")) == (0.5, 0.25)
    with pytest.raises(DataError, match="'y,d' has missing values: 1 subject"):
        curve(rows.assign(d=0), period_column="k", exits="y,d")
    with pytest.raises(DataError, match="'d' has values other than 0 and 1"):
        curve(rows.assign(d=rows.d * 2), period_column="k", exits="y,d")


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (MONTHS.assign(k=MONTHS.k + 2), "starts at 2, but it must number"),
        (MONTHS.assign(k=MONTHS.k / 2), "not whole numbers"),
        (MONTHS.drop(columns="id"), "Name the subjects' column with `id="),
        (MONTHS.assign(k=MONTHS.k.clip(upper=1)), "The periods in 'k' repeat: 2 subjects"),
        (MONTHS.drop(4), "The periods in 'k' leave a gap: 1 subject"),
        (MONTHS.drop(3), "delayed entry, and column 'k' starts after the first period: 1 subject"),
    ],
)
def test_periods_that_cannot_be(rows, message):
    with pytest.raises(DataError, match=message):
        estimate(rows, period_column="k", at=2, method="km")


def test_periods_are_suggested_and_late_ones_pointed_out():
    with pytest.raises(DataError, match="duplicate subjects.*`period_column="):
        curve(MONTHS, time="k")
    assert said(curve(MONTHS.drop(3), period_column="k"), "starts after the first period: 1 subject")


PEOPLE = pd.DataFrame({"id": range(6), "time": [1, 2, 3, 4, 5, 6], "status": [1, 1, 0, 1, 1, 0]})
X = np.array([3.0, 1, 2, 4, 0, 2])
LABS = pd.concat(
    [
        pd.DataFrame({"id": range(6), "at": 0, "test": "x", "value": X.astype(str)}),
        pd.DataFrame({"id": range(6), "at": -1, "test": "smokes", "value": ["yes", "no"] * 3}),
        pd.DataFrame({"id": 0, "at": [0, 0, None], "test": "unused", "value": ["<5", "7", "?"]}),
    ]
)
LONG = {"visit_time": "at", "visit_name": "test", "visit_value": "value"}


@pytest.mark.parametrize("as_file", [False, True])
def test_each_name_has_its_own_type_and_the_rest_are_not_read(tmp_path, as_file):
    LABS.to_csv(tmp_path / "labs.csv", index=False)
    result = cox(PEOPLE, visits=tmp_path / "labs.csv" if as_file else LABS, model="x + smokes", **LONG)
    assert_same(result, cox(PEOPLE.assign(x=X, smokes=["yes", "no"] * 3), model="x + smokes"))
    with pytest.raises(DataError, match="no column 'smoke'.*Did you mean 'smokes'"):
        cox(PEOPLE, visits=LABS, model="smoke", **LONG)


@pytest.mark.parametrize(("repeats", "value"), [("mean", 2), ("min", 0), ("max", 3)])
def test_repeats(repeats, value):
    """Subject 0 has 3, 3 and 0 at one time."""
    again = pd.concat([LABS[LABS.test == "x"], pd.DataFrame({"id": 0, "at": 0, "test": "x", "value": ["3", "0"]})])
    wide, wanted = again.assign(x=again.value.astype(float)), cox(PEOPLE.assign(x=[value, *X[1:]]), model="x")
    for options in ({"visits": again, **LONG}, {"visits": wide, "visit_time": "at"}):
        with pytest.raises(DataError, match="'x' has two different values at one time: 1 subject.*`repeats="):
            cox(PEOPLE, model="x", **options)
        assert_same(cox(PEOPLE, model="x", repeats=repeats, **options), wanted)


def test_what_name_and_value_rows_cannot_settle():
    def with_row(test, value, **options):
        extra = pd.DataFrame({"id": [1], "at": -1, "test": test, "value": value})
        return cox(PEOPLE, visits=pd.concat([LABS, extra]), model="x + smokes", **LONG, **options)

    with pytest.raises(DataError, match="`repeats=` cannot combine text"):
        with_row("smokes", "yes", repeats="max")
    with pytest.raises(DataError, match="'x'.*such as '<0.5'.*`detection_limits=True`"):
        with_row("x", "<0.5")
    for codes in ("x=<0.5", "value=<0.5"):
        assert_same(with_row("x", "<0.5", na_values=codes), with_row("x", None))
    assert said(with_row("X", "1"), "has 'X' as well as 'x'")
    assert said(with_row(None, "1"), "Ignored 1 visit with no name")


def test_a_visit_with_no_id_is_not_a_strangers():
    visits = pd.DataFrame({"id": [*range(6), None], "at": 0, "x": [*X, 9]})
    with pytest.raises(DataError, match="""'id' of the visits is missing in 1 row.*`missing="drop"`"""):
        cox(PEOPLE, visits=visits, visit_time="at", model="x")
    result = cox(PEOPLE, visits=visits, visit_time="at", model="x", missing="drop")
    assert said(result, "missing in 1 row, which are left out") and not said(result, "not in the cohort")


def test_groups_of_several_columns(lung):
    data = lung.assign(old=np.where(lung.age > 65, "yes", "no"))
    data["both"] = "sex=" + data.sex.astype(str) + ", old=" + data.old
    for analyse, options in ((curve, {"at": 365}), (estimate, {"at": 365, "period": 365, "method": "km"})):
        wanted = analyse(data, group="both", reference="sex=2, old=no", **options, **LUNG)
        assert_same(analyse(data, group=["sex", "old"], reference="2,no", **options, **LUNG), wanted)
    with pytest.raises(DataError, match="^Column 'ph.ecog' has missing values: 1 subject[^']*$"):
        curve(data, group="sex,ph.ecog", **LUNG)
    assert set(curve(data.rename(columns={"old": "a, b"}), group="a, b", at=0, **LUNG).table.group) >= {"no", "yes"}


def test_a_table_of_counts_by_several_columns():
    counts = pd.DataFrame({"a": [1, 1, 2], "b": ["x", "y", "x"], "time": 1, "died": [1, 2, 3], "left": 0, "n": 4})
    result = curve(counts, group="a,b", events="died", withdrawals="left", entering="n")
    assert list(cells(result, "survival", "group")) == ["a=1, b=x", "a=1, b=y", "a=2, b=x"]
    assert list(cells(result, "survival")) == [0.75, 0.5, 0.25]


def test_moving_time_below_zero_changes_nothing_else():
    rows = split_rows(fixture("mgus2").head(150).assign(start=lambda d: np.minimum(d.time - 0.5, d.id % 7)))
    moved = rows.assign(start=rows.start - 100, time=rows.time - 100)
    for analyse, options in ((curve, {"group": "sex", "method": "km,aalen-johansen"}), (cox, {"model": "age + sex"})):
        wanted = analyse(rows, start="start", at=[3, 61, 120], **options).table
        wanted = wanted[wanted.quantity != "rmst_ratio"].reset_index()
        found = analyse(moved, start="start", at=[-97, -39, 20], **options).table
        is_time = wanted.quantity.isin(["rmst", "median"])
        np.testing.assert_allclose(found.estimate + 100 * is_time, wanted.estimate, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(found.std_error, wanted.std_error, rtol=1e-7, atol=1e-7)


def test_a_negative_time_needs_a_start():
    """R's survfit gives (1/2)(2/3) at 2. The mean is -1.5 + 3.5 (1/2)."""
    data = pd.DataFrame({"start": [-3, -2, -1, 0], "time": [-1.5, 2, 3, 4], "status": [1, 1, 0, 1]})
    result = curve(data, start="start", at=2)
    assert cells(result, "survival") == pytest.approx(1 / 3) and cells(result, "rmst") == pytest.approx(0.25)
    assert cells(curve(data, start="start", at=2, from_time=-1), "survival") == pytest.approx(2 / 3)
    with pytest.raises(DataError, match="'time' is negative.*`start="):
        curve(data)
    with pytest.raises(DataError, match="'time' is negative"):
        estimate(data, start="start", at=1)


def test_more_covariates_take_no_more_queries():
    """On Spark, each query is a few jobs."""
    data = simulated("therapy", 300)
    subjects = data["subjects"].assign(
        **{name: data["subjects"].id.mod(n).astype(str) + " x" for name, n in zip("abc", (2, 3, 5), strict=True)}
    )

    def checks(covariates):
        result = estimate(subjects, visits=data["visits"], visit_time="at", at=2, draws=2, covariates=covariates)
        return len(re.findall("^-- ", result.sql.partition("-- Sampling rates")[0], re.MULTILINE))

    assert checks("a,b,c,x1,marker,flag,drug") == checks("a,flag") < 20
