"""Dates in place of times."""

import pandas as pd
import pytest
from support import assert_same, cells, said

from dr_engine import DataError, cox, curve

DAYS = pd.DataFrame(
    {"id": range(5), "start": [0, 10, 0, 40, 0], "time": [45, 400, 800, 1461, 30_000], "status": [1, 1, 0, 1, 0]}
)
ORIGIN = pd.to_datetime(["1899-12-31", "1968-02-29", "2000-02-01", "2015-01-31", "2020-03-04"]).to_series(
    index=DAYS.index
)
DATED = DAYS.assign(born=ORIGIN, **{name: ORIGIN + pd.to_timedelta(DAYS[name], "D") for name in ("start", "time")})
SPELLINGS = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d%b%Y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", "%Y/%m/%d"]
TIMESTAMPS = ["%Y-%m-%dT%H:%M:%S.%fZ", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M %p", "%Y-%m-%d %H:%M:%S+01:00"]


@pytest.mark.parametrize("spelling", SPELLINGS + TIMESTAMPS)
def test_dates_as_text(tmp_path, spelling):
    DATED.to_csv(tmp_path / "d.csv", date_format=spelling, index=False)
    assert_same(curve(tmp_path / "d.csv", origin="born", start="start"), curve(DAYS, start="start"))


@pytest.mark.parametrize(
    "convert",
    [
        lambda c: c,
        lambda c: c.dt.date,
        lambda c: c.dt.tz_localize("UTC"),
        lambda c: c.dt.strftime("%Y%m%d").astype(float),
    ],
    ids=["timestamp", "date", "zoned", "number"],
)
def test_typed_dates_mix_with_text(convert):
    data = DATED.assign(time=convert(DATED.time), born=DATED.born.dt.strftime("%Y-%m-%d"))
    assert_same(curve(data, origin="born"), curve(DAYS))


def test_units_and_times_of_day():
    assert cells(curve(DATED, origin="born", unit="years"), "survival", "time")[3] == 4
    assert cells(curve(DATED, origin="born", unit="months"), "survival", "time")[3] == 48
    clock = pd.DataFrame({"born": ["2020-01-01 06:00"], "time": ["2020-01-02T14:00:00+02:00"], "status": [1]})
    assert cells(curve(clock, origin="born"), "median") == 1.25


def test_ambiguous_days_and_months_ask():
    data = pd.DataFrame({"born": ["01/01/2015"], "time": ["02/03/2015"], "status": [1]})
    with pytest.raises(DataError, match="'time' has dates such as '02/03/2015'.*--date-order dmy"):
        curve(data, origin="born")
    assert [cells(curve(data, origin="born", date_order=order), "median") for order in ("dmy", "mdy")] == [60, 33]


@pytest.mark.parametrize(
    ("born", "time", "message"),
    [
        ("13/01/2015", "02/13/2015", "mix day-first"),
        ("2015-01-01", "2015-02-30", "'2015-02-30', which is not a date"),
        ("13/01/15", "14/01/15", "four-digit year"),
        ("2015-01-01", "365", "leave out --origin"),
        ("2015-01-01", "2014-12-31", r"'time' is before its origin 'born': 1 subject \(for example subject 7\)"),
        ("2015-01-01", None, "'time' has missing values.*--closing-date"),
        (None, "2015-01-01", "^Column 'born' has missing values[^']*$"),
    ],
)
def test_refusals(born, time, message):
    with pytest.raises(DataError, match=message):
        curve(pd.DataFrame({"id": [7], "born": [born], "time": [time], "status": [1]}), origin="born")


def test_the_closing_date_ends_open_follow_up():
    open_ended = DATED.assign(time=DATED.time.mask(DATED.id == 4))
    assert_same(curve(open_ended, origin="born", closing_date=DATED.time[4].date()), curve(DAYS))
    assert said(curve(open_ended.head(4), origin="born", closing_date="2016-01-01"), "after the closing date in 1 row")
    with pytest.raises(DataError, match="no date for an event: 1 subject"):
        curve(open_ended.assign(status=[1, 1, 0, 1, 1]), origin="born", closing_date="2200-01-01")


def test_visits_before_baseline_count_and_those_after_exit_do_not():
    visits = pd.DataFrame(
        {"id": [0, 0, 1, 2, 3, 4, 4, 0], "at": [-90, -5, 0, 0, -1, 0, 50, 46], "x": [9, 1, 0, 1, 0, 0, 1, 7]}
    )
    dated = visits.assign(at=(ORIGIN[visits.id].to_numpy() + pd.to_timedelta(visits["at"], "D")).dt.strftime("%d%b%Y"))
    result = cox(DATED, visits=dated, visit_time="at", origin="born", model="x")
    assert_same(result, cox(DAYS, visits=visits[1:7].assign(at=lambda v: v["at"].clip(0)), visit_time="at", model="x"))
    assert "Ignored 1 visit at or after the subject's exit." in result.notes
