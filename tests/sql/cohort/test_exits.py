"""When follow-up ends: the closing date, plain dates beside timestamps, indicators, and blank rows after an exit."""

import numpy as np
import pandas as pd
import pytest
from support import advised, assert_same, cells, said, shuffled

import dr_engine
from dr_engine import DataError, cox, curve

CLOSING = {"origin": "entry", "closing_date": "2019-12-31"}


def day(text):
    return pd.Timestamp(text)


def _register(size=400):
    """Deaths go on being recorded after the study has closed. Returns it, and the same as times and statuses."""
    generator = np.random.default_rng(3)
    entry = day("2015-01-01") + pd.to_timedelta(generator.integers(0, 1700, size), "D")
    life, x = generator.geometric(1 / 1800, size), generator.normal(size=size)
    death = pd.Series(entry + pd.to_timedelta(life, "D"))
    register = pd.DataFrame({"id": range(size), "entry": entry, "death": death.where(death < "2022-06-01"), "x": x})
    followed = (day("2019-12-31") - entry).days
    return register, pd.DataFrame({"time": np.minimum(life, followed), "status": (life <= followed) * 1, "x": x})


REGISTER, CUT = _register()


def test_everyone_is_censored_at_the_closing_date():
    result = curve(REGISTER, exits="death", at=[365, 1095], **CLOSING)
    assert_same(result, curve(CUT, at=[365, 1095]))
    assert any("Those subjects are censored at the closing date too" in note for note in result.notes)


@pytest.mark.parametrize(("alive", "dead"), [(0, 1), ("alive", "dead"), (False, True)])
def test_a_later_event_gets_the_code_of_those_who_are_still_followed(alive, dead):
    data = REGISTER.assign(status=np.where(REGISTER.death.isna(), alive, dead))
    options = CLOSING | {"time": "death", "cause": dead, "censored": alive, "model": "x"}
    assert_same(cox(data, **options), cox(CUT, model="x"))
    only_deaths = REGISTER.death.notna()  # so that no row has the censored code
    assert_same(cox(data[only_deaths], **options), cox(CUT[only_deaths], model="x"))


def test_it_is_not_given_another_reason_for_leaving():
    data = REGISTER.assign(status=np.where(REGISTER.death.isna(), 5, np.where(REGISTER.id % 2, 1, 2)))
    counts = curve(data, time="death", censored=[2, 5], **CLOSING).diagnostics["status"].set_index("code")["count"]
    assert counts["5"] == (CUT.status == 0).sum()


def test_rows_after_the_closing_date_are_cut_or_left_out():
    end = REGISTER.death.fillna(day("2022-06-01"))
    middle = REGISTER.entry + (end - REGISTER.entry) // 2
    first = REGISTER.assign(start=REGISTER.entry, time=middle.dt.floor("D"), status=0)
    second = REGISTER.assign(start=first.time, time=REGISTER.death, status=REGISTER.death.notna() * 1)
    rows = shuffled(pd.concat([first[first.time > first.start], second]))
    assert_same(cox(rows, start="start", model="x", **CLOSING), cox(CUT, model="x"))


def test_a_death_during_the_last_day_has_the_others_at_risk_beside_it():
    deaths = ["2019-12-31 14:00", "2020-01-01 00:00", None, None]
    data = pd.DataFrame({"entry": "2019-12-01", "death": deaths})
    assert list(cells(curve(data, exits="death", **CLOSING), "survival")) == [0.75, 0.75]


def test_entry_after_the_closing_date_is_refused_with_advice_that_works():
    late = pd.concat([REGISTER, REGISTER.head(1).assign(id=-1, entry=day("2020-02-01"), death=day("2020-03-01"))])
    with pytest.raises(DataError, match="'entry' is after `closing_date=`: 1 subject") as refusal:
        curve(late, exits="death", **CLOSING)
    condition = advised(str(refusal.value))["where"]
    assert_same(curve(late, exits="death", where=condition, at=365, **CLOSING), curve(CUT, at=365))


@pytest.mark.parametrize("stored", [False, True])
def test_a_plain_date_ties_with_any_time_that_day(stored):
    data = pd.DataFrame(
        {
            "entry": "2015-01-01",
            "death": ["2015-01-03 14:00", "2015-01-05 09:30", None, "2015-01-09 08:00"],
            "seen": ["2015-01-03", "2015-01-04", "2015-01-07", "2015-01-09"],
            "moved": [None, None, None, "2015-01-09 07:00"],
        }
    )
    data = data.apply(pd.to_datetime) if stored else data

    def endings(exits):
        table = curve(data, origin="entry", exits=exits, cause="death", censored="seen").diagnostics["status"]
        return dict(zip(table.code, table["count"], strict=True))

    assert endings("death,seen") == {"death": 2, "seen": 2}
    assert endings("seen,death") == {"seen": 4}
    assert endings("death,seen,moved") == {"death": 1, "moved": 1, "seen": 2}  # two times of day do not tie


def test_a_plain_date_on_the_day_of_a_timed_origin_is_time_zero():
    data = pd.DataFrame({"admitted": "2015-01-01 14:00", "time": ["2015-01-01", "2015-01-05"], "status": [1, 0]})
    assert cells(curve(data, origin="admitted", at=1), "survival") == 0.5
    with pytest.raises(DataError, match="before its origin"):
        curve(data.assign(time=["2015-01-01 13:00", "2015-01-05"]), origin="admitted")


def test_indicators_do_not_pass_for_times_beside_a_real_one():
    data = pd.DataFrame({"death": [0, 1, 0, 1] * 6, "followed": range(5, 29)})
    options = {"exits": "death,followed", "censored": "followed"}
    with pytest.raises(DataError, match="'death' holds only 0 and 1.*`status="):
        curve(data, **options)
    assert any(
        "is 1 wherever" in each for each in curve(data.replace({"death": {0: None}}).astype(float), **options).serious
    )
    early = curve(data.assign(death=[0, 1, *[np.nan] * 22]), at=2, **options)
    assert cells(early, "survival") == pytest.approx(22 / 24) and not early.warnings


def _long(periods=4, size=300):
    """Rows by period up to each exit, and the same padded to the full width."""
    generator = np.random.default_rng(2)
    rows = pd.DataFrame(np.indices((size, periods)).reshape(2, -1).T, columns=["id", "t"])
    rows = rows.assign(status=generator.choice(3, len(rows), p=[0.7, 0.2, 0.1]), w=rows.id % 2)
    rows["lab"] = generator.normal(size=len(rows))
    gone = (rows.status > 0).groupby(rows.id).cumsum() - (rows.status > 0) > 0
    rows = rows.assign(y=(rows.status == 1) * 1.0, c=(rows.status == 2) * 1.0, start=rows.t, time=rows.t + 1)
    return rows[~gone], rows.assign(**{name: rows[name].mask(gone) for name in ("status", "y", "c", "lab")})


@pytest.mark.parametrize("missing", ["refuse", "drop"])
@pytest.mark.parametrize(
    "shape",
    [
        {"period_column": "t", "exits": "y,c", "censored": "c"},
        {"period_column": "t", "censored": [0, 2]},
        {"start": "start", "censored": [0, 2]},
    ],
)
def test_blank_rows_after_an_exit_are_not_missing_values(shape, missing):
    rows, padded = _long()
    result = cox(shuffled(padded), model="w + lab", missing=missing, **shape)
    assert_same(result, cox(rows, model="w + lab", **shape))
    assert any(f"The last {len(padded) - len(rows)} rows" in note for note in result.notes)
    assert not said(result, "blank") and not said(result, "Dropped")


def test_rows_that_turn_blank_without_an_exit_are_censoring_and_a_gap_is_missing():
    rows, padded = _long()
    options = {"period_column": "t", "at": 4, "method": "km,ipcw", "covariates": "lab"}
    result = dr_engine.estimate(padded.replace({"status": {2: 0}}), **options)
    assert_same(result, dr_engine.estimate(rows.replace({"status": {2: 0}}), **options))
    assert said(result, "turn blank with no exit")
    stayer = rows.id[rows.t == 3].iloc[0]
    with pytest.raises(DataError, match="'status' has missing values: 1 subject"):
        curve(padded.assign(status=padded.status.mask((padded.id == stayer) & (padded.t == 1))), period_column="t")


def test_indicators_that_stay_1_after_their_exit_and_a_selection_on_blank_rows():
    rows, padded = _long()
    carried = padded.assign(
        **{name: padded[name].fillna(padded.groupby("id")[name].cummax().ffill().replace(0, np.nan)) for name in "yc"}
    )
    carried["w"] = carried.w.mask(carried.lab.isna())
    options = {"period_column": "t", "exits": "y,c", "censored": "c", "where": "w == 1"}
    assert_same(curve(carried, at=4, **options), curve(rows, at=4, **options))
    assert_same(cox(carried, model="lab", **options), cox(rows, model="lab", **options))
    assert said(cox(carried.fillna({"y": 0, "c": 0, "lab": 0}), model="lab", **options), "recurrent events")
