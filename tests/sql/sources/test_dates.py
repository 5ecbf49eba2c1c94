"""Dates in place of times."""

import duckdb
import pandas as pd
import pyreadstat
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
SPELLINGS += ["%d%m%Y", "%m%d%Y"]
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
        lambda c: c.dt.strftime("%d%m%Y").astype(int),
        lambda c: c.dt.tz_localize("Asia/Kolkata"),
        lambda c: c.dt.to_period("D"),
        lambda c: c - DATED.born,
    ],
    ids=["timestamp", "date", "UTC", "number", "day first", "zoned", "period", "duration"],
)
def test_typed_dates_mix_with_text(convert):
    data = DATED.assign(time=convert(DATED.time), born=DATED.born.dt.strftime("%Y-%m-%d"))
    assert_same(curve(data, origin="born"), curve(DAYS))


def test_units_and_times_of_day():
    assert cells(curve(DATED, origin="born", unit="years"), "survival", "time")[3] == 4
    assert cells(curve(DATED, origin="born", unit="months"), "survival", "time")[3] == 48
    clock = pd.DataFrame({"born": ["2020-01-01 06:00"], "time": ["2020-01-02T14:00:00+02:00"], "status": [1]})
    assert cells(curve(clock, origin="born"), "median") == pytest.approx(32 / 24)  # by the two clocks
    assert cells(curve(clock.assign(born="2020-01-01 06:00Z"), origin="born"), "median") == 30 / 24


def test_ambiguous_days_and_months_ask():
    data = pd.DataFrame({"born": ["01/01/2015"], "time": ["02/03/2015"], "status": [1]})
    with pytest.raises(DataError, match="""'time' has dates such as '02/03/2015'.*`date_order="dmy"`"""):
        curve(data, origin="born")
    assert [cells(curve(data, origin="born", date_order=order), "median") for order in ("dmy", "mdy")] == [60, 33]


@pytest.mark.parametrize(
    ("born", "time", "message"),
    [
        ("13/01/2015", "02/13/2015", "mix day-first"),
        ("2015-01-01", "2015-02-30", "'2015-02-30', which is not a date"),
        ("13/01/15", "14/01/15", "four-digit year"),
        ("2015-01-01", "365", "leave out `origin="),
        ("20150101", "20150132", "'20150132', which is not a date"),
        (18263, 18300, "^Column 'born' has numbers such as 18263.*`date_epoch=`[^-]*1960-01-01(?!.*leave out)"),
        ("2015-01-01", "9999-12-31", "means no exit yet: 1 subject.*`closing_date="),
        ("2015-01-01", "2014-12-31", r"'time' is before its origin 'born': 1 subject \(for example subject 7\)"),
        ("2015-01-01", None, "'time' has missing values.*`closing_date="),
        (None, "2015-01-01", "^Column 'born' has missing values[^']*$"),
    ],
)
def test_refusals(born, time, message):
    with pytest.raises(DataError, match=message):
        curve(pd.DataFrame({"id": [7], "born": [born], "time": [time], "status": [1]}), origin="born")


def test_the_closing_date_ends_open_follow_up():
    open_ended = DATED.assign(time=DATED.time.mask(DATED.id == 4))
    assert_same(curve(open_ended, origin="born", closing_date=DATED.time[4].date()), curve(DAYS))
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


def exits(result):
    return list(cells(result, "at_risk", "time"))


def test_a_slip_among_compact_dates_is_not_another_style():
    data = pd.DataFrame({"born": 19000201, "time": [20110119, 20111901], "status": 1})
    with pytest.raises(DataError, match="year first in '20110119', but not in '20111901'"):
        curve(data, origin="born")


def test_numbers_of_days_need_their_epoch():
    days = DAYS.assign(born=18_263, time=18_263 + DAYS.time)
    assert_same(curve(days, origin="born", date_epoch="1960-01-01"), curve(DAYS))
    assert_same(curve(days.assign(born="2010-01-01"), origin="born", date_epoch="1960-01-01"), curve(DAYS))


@pytest.mark.parametrize("spelling", ["%Y%m%d", "%d%m%Y"])
def test_dates_without_an_origin_are_not_times(spelling):
    data = DATED.assign(time=DATED.time.dt.strftime(spelling).astype(int))
    with pytest.raises(DataError, match="holds dates such as.*`origin=.*divide them by 10"):
        curve(data)
    assert exits(curve(data.assign(time=data.time / 10))) == sorted(data.time / 10)
    assert not curve(DAYS.assign(time=DAYS.time * 86_400)).warnings


def test_years_and_months_are_pointed_out():
    assert said(curve(DAYS.assign(time=[201101, 201212, 199905, 200001, 201506])), "a year and a month")


ZONED = pd.DataFrame(
    {
        "id": [1, 2],
        "born": pd.Timestamp("2015-01-01", tz="Europe/Oslo"),
        "time": pd.to_datetime(["2015-01-31", "2015-07-01"]).date,
        "status": [1, 0],
    }
)


@pytest.mark.parametrize("form", ["frame", "parquet", "feather", "csv"])
def test_a_plain_date_is_read_on_the_clock_of_a_zoned_one(tmp_path, form):
    """From 1 January it is 30 days to 31 January, 181 to 1 July and 364 to 31 December."""

    def saved(frame):
        if form == "frame":
            return frame
        getattr(frame, f"to_{form}")(tmp_path / f"d.{form}")
        return tmp_path / f"d.{form}"

    result = curve(saved(ZONED), origin="born", where='born >= "2015-01-01"')
    assert exits(result) == [30, 181] and not result.warnings
    both = ZONED.assign(time=pd.to_datetime(ZONED.time).dt.tz_localize("Europe/Oslo"))
    assert exits(curve(saved(both), origin="born")) == pytest.approx([30, 181 - 1 / 24])  # summer time has begun
    still_in = saved(both.assign(time=both.time.mask(both.id == 2)))
    assert exits(curve(still_in, origin="born", closing_date="2015-12-31")) == [30, 364]


def test_plain_visits_are_read_on_the_clock_of_a_zoned_origin():
    visits = pd.DataFrame({"id": DAYS.id, "at": "2015-01-01", "x": [1, 0, 1, 1, 0]})
    people = DAYS.assign(born=ZONED.born[0], time=pd.Timestamp("2015-01-01") + pd.to_timedelta(DAYS.time, "D"))
    result = cox(people, origin="born", visits=visits, visit_time="at", model="x")
    assert_same(result, cox(DAYS.assign(x=visits.x), model="x"))


def test_the_offset_changes_at_the_very_second():
    """Oslo's clocks went from 02:00 to 03:00 at 01:00 UTC."""
    instants = pd.to_datetime(["2015-03-29 00:59:59Z", "2015-03-29 01:00:00Z"])
    data = pd.DataFrame({"born": "2015-03-29", "time": instants.tz_convert("Europe/Oslo"), "status": 1})
    assert exits(curve(data, origin="born")) == pytest.approx([7_199 / 86_400, 3 / 24])


@pytest.mark.parametrize("as_text", [False, True])
def test_an_instant_whose_zone_is_lost_asks_for_it(as_text):
    data = ZONED.assign(born=ZONED.born.dt.tz_convert("UTC").astype(str if as_text else "datetime64[us, UTC]"))
    assert said(curve(data, origin="born"), "`time_zone=")
    result = curve(data, origin="born", time_zone="Europe/Oslo")
    assert exits(result) == [30, 181] and not result.warnings
    assert said(curve(DATED, origin="born", time_zone="UTC"), "`time_zone=` is not used")


@pytest.mark.parametrize("far", ["9999-12-31", "31DEC4712", "29991231", "9999-12-31 23:59:59"])
def test_a_far_date_means_no_exit_yet(far):
    data = pd.DataFrame({"born": "2015-01-01", "time": ["2015-01-31", far], "status": [1, 0]})
    assert exits(curve(data, origin="born", closing_date="2015-12-31")) == [30, 364]
    with pytest.raises(DataError, match="no exit yet.*`closing_date="):
        curve(data, origin="born", missing="drop")


def test_infinity_means_no_exit_yet(tmp_path):
    with duckdb.connect(tmp_path / "d.duckdb") as connection:
        connection.execute("CREATE TABLE t AS SELECT DATE '2015-01-01' born, DATE 'infinity' AS time, 0 status")
    assert exits(curve(tmp_path / "d.duckdb", table="t", origin="born", closing_date="2015-12-31")) == [364]


def test_a_nearer_placeholder_is_pointed_out():
    data = pd.DataFrame({"born": "2015-01-01", "time": ["31/01/2015", "31/12/2099"], "status": [1, 0]})
    options = {"origin": "born", "closing_date": "2015-12-31"}
    assert said(curve(data, **options), 'give `na_values="time=2099-12-31"`')
    result = curve(data, na_values="time=2099-12-31", **options)
    assert exits(result) == [30, 364] and not result.warnings


@pytest.mark.parametrize(
    ("kind", "shown", "new_year", "per_day"),
    [
        ("dta", "%tdDD/NN/CCYY", 20_089, 1),  # 55 years and 14 leap days from 1960 to 2015
        ("dta", "%-dM_d,_CY", 20_089, 1),
        ("dta", "%tcDDmonCCYY_HH:MM", 20_089 * 86_400_000, 86_400_000),
        ("xport", "WORDDATE18", 20_089, 1),
        ("xport", "YYMMDDN8", 20_089, 1),
        ("xport", "E8601DN10", 20_089 * 86_400, 86_400),
        ("sav", "MOYR8", (141_428 + 16_436) * 86_400, 86_400),  # days from 14 October 1582 to 1970, and on to 2015
    ],
)
def test_a_display_format_makes_a_date(tmp_path, kind, shown, new_year, per_day):
    data = pd.DataFrame({"born": float(new_year), "time": [new_year + 30.0 * per_day, None], "status": [1, 0]})
    file = tmp_path / "extract"
    getattr(pyreadstat, f"write_{kind}")(data, file, variable_format={"born": shown, "time": shown})
    result = curve(file, origin="born", closing_date="2015-12-31", group="born")
    assert exits(result) == [30, 364] and set(result.table.group) == {"2015-01-01"}
    with pytest.raises(DataError, match="holds dates. Name the date that is time zero with `origin="):
        curve(file)


@pytest.mark.parametrize(
    ("shown", "counts", "days"),
    [
        ("%tm", [660, 662], 59),
        ("%tq", [220, 221], 90),
        ("%th", [110, 111], 181),
        ("%tw", [2860, 2912], 365),
        ("%ty", [2015, 2017], 731),
    ],
)
def test_statas_longer_units_start_on_their_first_day(tmp_path, shown, counts, days):
    data = pd.DataFrame({"born": counts[:1], "time": counts[1:], "status": 1})
    pyreadstat.write_dta(data, tmp_path / "d.dta", variable_format={"born": shown, "time": shown})
    assert exits(curve(tmp_path / "d.dta", origin="born", where='born == "2015-01-01"')) == [days]


def test_a_stored_date_may_still_be_used_as_its_number(tmp_path):
    data = DAYS.assign(seen=[20_089.0, 20_000, 20_200, 20_100, 20_050])
    pyreadstat.write_dta(data, tmp_path / "d.dta", variable_format={"seen": "%tdDD/NN/CCYY"})
    result = cox(tmp_path / "d.dta", model="seen")
    assert_same(result, cox(data, model="seen"))
    assert said(result, "used as a number: days since 1960")
