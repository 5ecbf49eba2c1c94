"""Checks before fitting: each names the column, the count and an example subject."""

import numpy as np
import pandas as pd
import pytest
from support import assert_same, cells, said

from dr_engine import DataError, FormulaError, OptionError, cox, curve, estimate

PEOPLE = pd.DataFrame({"id": [11, 12, 13, 14], "time": [1.0, 2, 3, 4], "status": [1, 0, 1, 0], "x": [1.0, 5, 2, 3]})
ROWS = pd.DataFrame(
    {"id": [1, 1, 2, 2], "start": [0.0, 2, 0, 1], "time": [2.0, 3, 1, 4], "status": [0, 1, 0, 0], "x": [1.0, 2, 3, 4]}
)
VISITS = pd.DataFrame({"id": [11, 12, 13, 14, 14], "at": [0.0, 0, 0, 0, 2], "z": [1.0, 2, 3, 4, 5]})


def changed(frame, row, **values):
    frame = frame.copy()
    for name, value in values.items():
        frame[name] = frame[name].mask(frame.index == row, value)
    return frame


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (
            PEOPLE.rename(columns={"time": "tiem"}),
            r"no column 'time' \(`time=`\).*Did you mean 'tiem'.*id, tiem, status, x",
        ),
        (
            changed(PEOPLE, 1, x=np.nan),
            r"""'x' has missing values: 1 subject \(for example subject 12\).*`missing="drop"`""",
        ),
        (changed(PEOPLE, 1, status=np.nan), "'status' has missing values"),
        (changed(PEOPLE, 1, id=np.nan), "'id' is missing in 1 row"),
        (changed(PEOPLE, 2, time=-1), r"'time' is negative: 1 subject \(for example subject 13\)"),
        (changed(PEOPLE, 2, time=np.inf), "'time' is infinite: 1 subject"),
        (changed(PEOPLE, 2, x=-np.inf), "'x' is infinite: 1 subject"),
        (changed(PEOPLE, 3, id=11), r"'id' has duplicate subjects: 1 subject \(for example subject 11\).*`start="),
        (PEOPLE.assign(id=list("abca")), "duplicate subjects: 1 subject .*'a'"),
        (PEOPLE.assign(id=[-5, 2**62, 27, -5]), "duplicate subjects: 1 subject .*-5"),
        (PEOPLE.assign(status=PEOPLE.status + 1), "none is a censored code.*`cause=2, censored=1`"),
        (PEOPLE.assign(status=PEOPLE.status * 2), r"none is the event \(1\)"),
        (PEOPLE.assign(status=["Dead", "alive", "dead", "alive"]), "differ only in spelling"),
        (PEOPLE.assign(time=["1", "2", "soon", "4"]), "1 value that cannot be read as a number, such as 'soon'"),
        (PEOPLE.assign(time=pd.Timestamp("2020-01-01")), "holds dates.*`origin="),
        (PEOPLE.head(0), "no subjects"),
    ],
)
@pytest.mark.parametrize("analysis", ["estimate", "curve"])
def test_faulty_subjects(data, message, analysis):
    with pytest.raises(DataError, match=message):
        estimate(data, at=2, covariates="x") if analysis == "estimate" else curve(
            data, weights="x", weight_type="sampling"
        )


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed(ROWS, 1, start=1.5), r"overlap: 1 subject \(for example subject 1\)"),
        (pd.concat([ROWS, ROWS.tail(1)]), r"overlap: 1 subject \(for example subject 2\)"),
        (changed(ROWS, 3, start=2), r"leave a gap: 1 subject \(for example subject 2\)"),
        (changed(ROWS, 2, start=0.5), "`estimate` cannot handle delayed entry.*subject 2"),
        (changed(ROWS, 0, status=1), "an event, or an informative censoring, before the subject's last row"),
        (changed(ROWS, 0, x=np.nan), "'x' has no measurement at baseline: 1 subject"),
    ],
)
def test_faulty_rows(data, message):
    with pytest.raises(DataError, match=message):
        estimate(data, start="start", at=2, covariates="x")


@pytest.mark.parametrize(
    ("visits", "message"),
    [
        (changed(VISITS, 0, at=0.5), r"'z' has no measurement at baseline: 1 subject \(for example subject 11\)"),
        (VISITS.drop(index=[1, 2]), "no measurement at baseline: 2 subjects"),
        (changed(VISITS, 4, at=0), r"'z' has two different values at one time: 1 subject \(for example subject 14\)"),
        (pd.concat([changed(VISITS, 4, at=0.3), changed(VISITS, 4, at=0.1 + 0.2, z=9)]), "two different values"),
        (changed(VISITS, 4, at=np.nan), "'at' of the visits has missing values"),
        (VISITS.assign(x=0), "'x' is in both tables, with different values"),
    ],
)
def test_faulty_visits(visits, message):
    with pytest.raises(DataError, match=message):
        estimate(PEOPLE, visits=visits, visit_time="at", at=2, covariates="x,z")


def test_repeated_and_partial_visits_are_merged_and_strangers_counted():
    options = {"visit_time": "at", "model": "z"}
    messy = pd.concat([VISITS, VISITS, VISITS.assign(z=np.nan), VISITS.assign(id=99)])
    result = cox(PEOPLE.assign(time=[3, 1, 4, 2.5], status=1), visits=messy, **options)
    assert_same(result, cox(PEOPLE.assign(time=[3, 1, 4, 2.5], status=1), visits=VISITS, **options))
    assert said(result, "Ignored 5 visits of subjects who are not in the cohort")


def test_dropping_takes_whole_subjects_and_counts_them():
    result = curve(changed(ROWS, 3, status=np.nan), start="start", missing="drop", at=1)
    assert result.diagnostics["cohort"].to_numpy().tolist() == [
        ["Subjects read", 2],
        ["Dropped for missing values", 1],
        ["Subjects analysed", 1],
    ]
    assert cells(result, "at_risk") == 1 and said(result, "Dropped 1 subject")
    assert cells(curve(changed(PEOPLE, 0, time=np.nan), missing="drop", at=3), "survival") == 0.5


def test_every_status_code_is_accounted_for():
    result = curve(PEOPLE.assign(status=[0, 1, 2, 3]), censored=[0, 3, 9])
    assert result.diagnostics["status"].read_as.tolist() == ["censored", "event", "competing", "censored"]
    assert said(result, "No subject has the status 9")
    with pytest.raises(OptionError, match="both the event"):
        curve(PEOPLE, censored=1)


@pytest.mark.parametrize(
    ("status", "options"),
    [
        ([True, False] * 2, {}),
        (["TRUE", "FALSE"] * 2, {}),
        (["Died", "Lost"] * 2, {"cause": "died", "censored": "Lost"}),
        ([1.0, 0.0] * 2, {"cause": True}),
    ],
)
def test_status_as_text_or_booleans(status, options):
    assert_same(curve(PEOPLE.assign(status=status), **options), curve(PEOPLE))


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("x > 1.5", 3),
        ("x >= 2 & sex == 'f'", 1),
        ('sex in ["m"] or not (id != 11)', 3),
        ("1 < x < 5", 2),
        ("seen < '2020-01-03'", 2),
        ("flag", 1),
        ("log(x) > 1", 2),
    ],
)
def test_where_selects_the_cohort(where, kept):
    data = PEOPLE.assign(
        sex=list("fmfm"), seen=pd.date_range("2020-01-01", periods=4), flag=[True, False, False, False]
    )
    counts = dict(curve(data, where=where).diagnostics["cohort"].to_numpy().tolist())
    assert (counts["Subjects analysed"], counts["Excluded by --where"]) == (kept, 4 - kept)


def test_where_reports_what_it_cannot_decide():
    assert said(curve(changed(PEOPLE, 0, x=np.nan), where="x > 0"), "cannot be decided for 1 subject")
    with pytest.raises(DataError, match="only some rows of 1 subject"):
        curve(ROWS, start="start", where="x > 1")
    with pytest.raises(DataError, match="No subject meets"):
        curve(PEOPLE, where="x > 99")
    with pytest.raises(FormulaError, match="compare with =="):
        curve(PEOPLE, where="x = 1")


def test_an_identifier_as_a_factor_or_group_is_refused():
    data = pd.DataFrame({"id": range(2_000), "time": 1, "status": 1}).assign(name=lambda d: "p" + d.id.astype(str))
    for model in ("C(id)", "name"):
        with pytest.raises(DataError, match="limit of 500 levels"):
            cox(data, model=model)
    with pytest.raises(DataError, match="limit of 500 distinct values for `group="):
        curve(data, group="id")
    with pytest.raises(FormulaError, match="limit of 1,000 design columns"):
        cox(data.assign(a=data.id % 40, b=data.id % 41), model="C(a):C(b)")


def test_a_dropped_subjects_level_is_not_the_reference(lung):
    lung = lung.assign(id=lung.index, g=["a"] + ["b", "c"] * 113 + ["b"], z=[np.nan, *lung.age[1:]])
    options = {"cause": 2, "censored": 1, "model": "g + z"}
    apart = cox(
        lung.drop(columns=["g", "z"]),
        visits=lung[["id", "g", "z"]].assign(at=0),
        visit_time="at",
        missing="drop",
        **options,
    )
    assert_same(apart, cox(lung[1:], **options))


def test_several_codes_on_earlier_rows_are_pointed_out():
    assert said(
        curve(ROWS.assign(status=[2, 1, 0, 0]), start="start", censored=[0, 2]), "only the last row's code counts"
    )


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize("row", [0, 1, 2_048, 4_999])
def test_ids_in_order_hide_no_repeat_and_no_gap(row, as_text):
    """DuckDB reads 2,048 rows at a time."""
    ids = pd.Series(np.arange(5_000) * 1_000 + 10**9, dtype="Int64")
    people = pd.DataFrame({"id": ids.astype("string") if as_text else ids, "time": 1.0, "status": 1})
    with pytest.raises(DataError, match="duplicate subjects: 1 subject"):
        curve(changed(people, row, id=people.id[abs(row - 1)]), threads=2)
    with pytest.raises(DataError, match="'id' is missing in 1 row"):
        curve(changed(people, row, id=pd.NA), threads=2)


def test_a_lone_subject_needs_an_id():
    with pytest.raises(DataError, match="'id' is missing in 1 row"):
        curve(PEOPLE.head(1).assign(id=pd.array([None], "string")))


def test_ids_are_grouped_only_if_they_are_out_of_order():
    ordered, backwards = (curve(people, threads=2) for people in (PEOPLE, PEOPLE[::-1]))
    assert "Look for duplicate ids" in backwards.sql and "Look for duplicate ids" not in ordered.sql
    assert_same(ordered, backwards)
