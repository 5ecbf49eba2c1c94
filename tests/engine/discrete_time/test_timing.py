"""--timing: which columns need it, and the values that it gives."""

import dense_timing
import dense_trial
import numpy as np
import pandas as pd
import pytest
from dense import logistic
from support import (
    DATED,
    THERAPY,
    as_rows,
    assert_same,
    cells,
    said,
    shuffled,
    simulated,
    split_rows,
    treated_and_referred,
)

from dr_engine import DataError, emulate, estimate

EVERY = "km,ipcw,gformula,dr,aipcw,ice,tmle"
SCANS = {"visit_time": "day", "censored": [0, 2], "covariates": "progressed", "period": 10, "at": 20}


def timing_notes(result):
    return [note for note in result.notes if note.startswith("Timing")]


def hundred(crossing=20):
    """In the first 10 days, 10 of 100 die and 40 progress, of whom some cross over that day. In the next 10, half of
    the progressed who stayed die, and 5 of the other 50.
    """
    half = (40 - crossing) // 2
    kinds = [(crossing, 5, 2, 1), (half, 15, 1, 1), (half, 20, 0, 1), (10, 8, 1, 0), (5, 17, 1, 0), (45, 20, 0, 0)]
    people = pd.DataFrame([kind for count, *kind in kinds for _ in range(count)], columns=["time", "status", "sick"])
    people = people.assign(id=people.index)
    scans = [people[["id"]].assign(day=0, progressed=0), people[people.sick == 1][["id"]].assign(day=5, progressed=1)]
    return people, pd.concat(scans, ignore_index=True)


def test_late_leavers_by_hand():
    """Half of those who progress leave, so the other half count twice: 0.1 + 0.9 (40/90 x 0.5 + 50/90 x 0.1) = 0.35.

    On the grid nobody is seen to progress before leaving, and the risk is km's: 0.1 + 0.9 x 15/70.
    """
    people, scans = hundred()
    auto, grid = (estimate(people, visits=scans, **SCANS, method=EVERY, timing=t, draws=4000) for t in ("auto", "grid"))
    crude = 0.1 + 0.9 * 15 / 70
    for method in ("ipcw", "dr", "ice", "tmle"):
        assert cells(auto, "risk", method=method) == pytest.approx(0.35, abs=1e-6), method
    for method in ("gformula", "aipcw"):
        assert cells(auto, "risk", method=method) == pytest.approx(0.35, abs=0.001), method
    assert cells(auto, "risk", method="km") == pytest.approx(crude)
    assert cells(grid, "risk") == pytest.approx([crude] * 7, abs=0.001)
    assert "progressed prompt censoring. So 20 censored subjects" in timing_notes(auto)[0] and not timing_notes(grid)
    assert not any("Ignored" in note for note in auto.notes)
    assert "Ignored 20 visits at or after the subject's exit." in grid.notes

    rows = auto.weights().execute()
    assert len(rows) == 170 and rows[rows.censored].period.tolist() == [1] * 20
    assert rows[rows.period == 2].groupby("progressed").censoring_weight.mean().tolist() == pytest.approx([1, 2])


def test_restricted_means_place_each_periods_events_at_their_mean_time():
    """0.1 die on day 8. The other 0.25 die, as observed, at a mean of (10 x 15 + 5 x 17)/15 days."""
    people, scans = hundred()
    auto, grid = (estimate(people, visits=scans, **SCANS, method="tmle", timing=t) for t in ("auto", "grid"))
    assert cells(auto, "rmst") == pytest.approx(20 - 0.1 * 12 - 0.25 * (20 - 235 / 15))
    assert cells(grid, "rmst") == pytest.approx(20 - 0.1 * 10)


@pytest.mark.parametrize("bootstrap", [0, 5])
def test_without_censoring_a_restricted_mean_is_the_mean_time_in_each_group(bootstrap):
    time = np.random.default_rng(1).exponential(np.repeat([2, 4], 200))
    data = pd.DataFrame({"time": time, "status": 1, "g": np.repeat([0, 1], 200), "n": 1 + np.arange(400) % 3})
    result = estimate(data, group="g", at=3, weights="n", weight_type="sampling", method=EVERY, bootstrap=bootstrap)
    means = [np.average(own.time.clip(upper=3), weights=own.n) for _, own in data.groupby("g")]
    assert cells(result, "rmst") == pytest.approx(means * 7)


def test_a_restricted_means_standard_error_holds_the_events_places_fixed():
    """It is that of the mean of each subject's time, with an event moved to the mean of those in its period."""
    time = np.random.default_rng(1).exponential(2, 300)
    placed = pd.Series(time).groupby(np.ceil(time)).transform("mean").clip(upper=3)
    result = estimate(pd.DataFrame({"time": time, "status": 1}), at=3, method="km,ipcw,aipcw,tmle")
    assert cells(result, "rmst", "std_error") == pytest.approx([placed.std(ddof=0) / np.sqrt(300)] * 4)


@pytest.mark.parametrize("trials", [None, 2])
@pytest.mark.slow
def test_both_rules_equal_the_dense_version_in_emulate(trials):
    data = treated_and_referred(2_500)
    strategies = {
        "never: drug == 0": lambda rows, level: level == 0,
        "natural: true": lambda rows, level: True,
        "low: drug == 0 | lag(drug) == 1 | lab > 0": lambda rows, level: (
            (level == 0) | (rows.previous == 1) | (rows.lab > 0)
        ),
    }
    options = DATED | {"visits": data["visits"], "at": 720, "trials": trials, "method": "km,ipcw,ice,tmle"}
    result = emulate(data["subjects"], strategy=list(strategies), **options)
    assert len(timing_notes(result)) == 2
    rows = dense_timing.person_periods(data["subjects"], data["visits"], 180, 5 if trials else 4)
    assert f"So {rows.late.sum()} censored" in timing_notes(result)[1]
    covariates = ["lab", "x", *["trial"] * bool(trials)]
    if trials:
        rows = dense_trial.person_trials(rows, trials, 4, ~rows.late)
    for text, allows in strategies.items():
        clones, name = dense_trial.clones(rows, allows, 2), text.partition(":")[0]
        own, terms = dense_trial.with_models(clones, covariates, 2, late_terms=[*covariates, "lag_lab", "previous"])
        (ice, _), (tmle, influence) = (dense_trial.sequential(own, terms, 4, targeted) for targeted in (False, True))
        limits = [dense_trial.product_limit(own, weight, 4) for weight in (own.at_risk * 1.0, own.w)]
        assert cells(result, "risk", group=name) == pytest.approx([*limits, ice, tmle], abs=1e-7), name
        error = np.linalg.norm(influence.groupby(own.groupby("unit").id.first()).sum())
        assert cells(result, "risk", "std_error", group=name, method="tmle") == pytest.approx(error, abs=1e-7)


@pytest.mark.slow
def test_aipcw_and_dr_equal_the_dense_version():
    data = treated_and_referred(2_500)
    visits = data["visits"].assign(drug=0)
    rows = dense_trial.clones(dense_timing.person_periods(data["subjects"], visits, 180, 4), lambda *_: True, 2)
    rows, terms = dense_trial.with_models(rows, ["x", "lab"], 1, late_terms=["lab", "lag_lab", "x"])
    at_risk = rows[rows.at_risk]
    b = logistic(np.column_stack([np.ones(len(at_risk)), at_risk.period, at_risk.x]), at_risk.y.to_numpy())
    values, dr = dense_timing.augmented(rows, terms, lambda u, k: 1 / (1 + np.exp(-b[0] - b[1] * k - b[2] * u[0])), 4)
    options = DATED | {"treatment": None, "visits": visits, "at": 720, "event_model": "x", "method": "aipcw,dr"}
    result = estimate(data["subjects"], **{name: value for name, value in options.items() if value is not None})
    assert cells(result, "risk") == pytest.approx([values.mean(), dr], abs=1e-8)
    assert cells(result, "risk", "std_error", method="aipcw") == pytest.approx(values.std() / 50, abs=1e-8)


def test_on_the_grid_auto_equals_grid(harsh):
    subjects, options = harsh
    therapy = simulated("therapy", 800)
    missed = therapy["visits"].query("at == 0 or (id + at) % 5 > 0")
    for analyse, data, own in (
        (estimate, subjects, options | {"covariates": "v,marker", "draws": 2, "censoring_first": True}),
        (emulate, therapy["subjects"], THERAPY | {"visits": missed, "at": 6, "trials": 2}),
    ):
        auto, grid = (analyse(data, **own, timing=timing) for timing in ("auto", "grid"))
        pd.testing.assert_frame_equal(auto.table, grid.table, rtol=1e-12)
        assert (auto.notes, auto.warnings) == (grid.notes, grid.warnings)


@pytest.mark.parametrize("gap", [7, 100])
def test_current_age_and_a_cumulative_dose_move_nobody(gap):
    """They are also recorded at the exit, which is far more than a period after the last visit if visits are rare."""
    people = simulated("bystanders", 1_200)["subjects"]
    days = np.random.default_rng(1).geometric(1 / gap, (len(people), 60)).cumsum(1) * (np.arange(60) > 0)
    visits = pd.DataFrame({"id": people.id.repeat(61), "day": np.column_stack([days, people.time]).ravel()})
    visits = visits.drop_duplicates().query(
        "day <= id.map(@people.time)", local_dict={"people": people}, engine="python"
    )
    visits = visits.assign(
        age=(50 + visits.id % 30 + visits.day / 365.25).round(3), dose=visits.day * (1 + visits.id % 3)
    )
    options = {"visits": visits, "visit_time": "day", "period": 30, "at": 360, "covariates": "x,age,dose"}
    auto, grid = (estimate(people, **options, method="ipcw,tmle", timing=timing) for timing in ("auto", "grid"))
    assert not timing_notes(auto) and auto.warnings == grid.warnings
    assert cells(auto, "risk") == pytest.approx(cells(grid, "risk"), abs=1e-12)


def measured_on_leaving(values, end):
    """Visits about 120 days apart, and one on dropping out at random. `values` gives a column from the visits."""
    generator = np.random.default_rng(1)
    people = pd.DataFrame({"id": range(1_500), "time": generator.integers(1, 2 * end, 1_500).clip(max=end)})
    days = np.column_stack([np.zeros(1_500), generator.integers(60, 180, (1_500, 12)).cumsum(1), people.time])
    visits = pd.DataFrame({"id": people.id.repeat(14), "day": days.ravel()})
    visits = visits[visits.day <= visits.id.map(people.time)].drop_duplicates().sort_values(["id", "day"])
    options = {"visits": visits.assign(x=values(visits.reset_index(drop=True)).to_numpy()), "visit_time": "day"}
    return estimate(
        people.assign(status=people.id % 4 == 0), **options, covariates="x", period=30, at=end, method="ipcw"
    )


def whole_years(visits):
    return np.floor(40 + visits.id / 77 + visits.day / 365.25)


def uneven_dose(visits):
    daily = np.random.default_rng(2).exponential(1, len(visits))
    return (visits.groupby("id").day.diff().fillna(0) * daily).groupby(visits.id).cumsum()


@pytest.mark.parametrize(("values", "end"), [(whole_years, 360), (whole_years, 1080), (uneven_dose, 720)])
def test_rounded_age_and_an_uneven_dose_run_with_the_clock(values, end):
    result = measured_on_leaving(values, end)
    assert not timing_notes(result) and "only as time passes" in " ".join(result.notes)


@pytest.fixture(scope="module")
def controls():
    data = simulated("crossover", 6_000)
    people = data["subjects"].query("arm == 0")
    visits = data["visits"][data["visits"].id.isin(people.id)]
    options = SCANS | {"period": 30, "at": 360, "method": "ipcw,tmle"}
    return people, visits, options, estimate(people, visits=visits, **options)


def with_scheduled_visits(people, visits, gap):
    extra = pd.DataFrame(
        {"id": people.id.repeat(400 // gap), "day": np.tile(np.arange(400 // gap) + 1.0, len(people)) * gap}
    )
    extra = extra[extra.day < extra.id.map(people.set_index("id").time)]
    every = pd.concat([visits, extra]).drop_duplicates(["id", "day"]).sort_values(["id", "day"], ignore_index=True)
    return every.assign(progressed=every.progressed.ffill())


def test_a_marker_that_grows_steadily_and_then_jumps_is_no_clock(controls):
    people, visits, options, wanted = controls
    visits = with_scheduled_visits(people, visits, 30).assign(size=lambda v: v.day / 30 + 40 * v.progressed)
    result = estimate(people, visits=visits, **options | {"covariates": "I(size > 30)"})
    assert cells(result, "risk") == pytest.approx(cells(wanted, "risk"), abs=0.005)


def test_a_counter_that_ticks_at_the_periods_end_does_not_mislead_the_regressions(controls):
    people, visits, options, wanted = controls
    visits = with_scheduled_visits(people, visits, 90).assign(cycles=lambda v: v.day // 90)
    result = estimate(people, visits=visits, **options | {"covariates": "progressed,cycles"})
    assert "cycles run with the clock" in " ".join(result.notes)
    assert cells(result, "risk") == pytest.approx(cells(wanted, "risk"), abs=0.002)


@pytest.mark.parametrize("by_status", [False, True])
def test_changes_up_and_down_do_not_cancel(controls, by_status):
    """The lab goes too high in half of those who progress, and too low in the others."""
    people, visits, options, wanted = controls
    visits = visits.assign(lab=4 + visits.progressed * np.where(visits.id % 2, 2, -2))
    models = {"covariates": "I(abs(lab - 4) > 1)"}
    if by_status:
        people = people.assign(status=people.status + (people.status == 2) * (people.id % 2))
        models = {"covariates": "lab", "censored": [0, 2, 3], "censoring_model": ["2 ~ lab", "3 ~ lab"]}
    result = estimate(people, visits=visits, **options | models | {"method": "ipcw"})
    assert cells(result, "risk") == pytest.approx(cells(wanted, "risk", method="ipcw"), abs=0.01)


def test_periods_in_which_few_stay_by_chance_remain_open(controls):
    """With most of the stayers taken away, 85% of those who progress cross over."""
    people, visits, options, _ = controls
    stayed = people.id.isin(visits.id[visits.progressed == 1]) & (people.status != 2)
    people = people[~stayed | (people.id % 4 == 0)]
    result = estimate(people, visits=visits[visits.id.isin(people.id)], **options | {"period": 5, "method": "ipcw"})
    assert f"So {((people.status == 2) & (people.time <= 355)).sum():,} censored" in timing_notes(result)[0]


@pytest.fixture(scope="module")
def referral():
    data = simulated("referral", 1_500)
    options = {"visits": data["visits"], "visit_time": "day", "period": 60, "at": 360, "covariates": "x,lab"}
    options |= {"method": "km,ipcw,aipcw,tmle", "draws": 3}
    return data["subjects"], options, estimate(data["subjects"], **options)


def test_adding_current_age_moves_nobody_else_and_does_not_mark_out_the_leavers(referral):
    people, options, plain = referral
    weekly = pd.DataFrame({"id": people.id.repeat(58), "day": np.tile(np.arange(58) * 7.0, len(people))})
    visits = pd.concat([options["visits"], weekly]).assign(age=lambda v: 50 + v.id % 30 + v.day / 365.25)
    result = estimate(people, **options | {"visits": visits, "covariates": "x,lab,age"})
    assert timing_notes(result) == timing_notes(plain) and not said(result, "separation")
    assert cells(result, "risk") == pytest.approx(cells(plain, "risk"), abs=0.005)


def test_order_splits_scales_blocks_and_singleton_clusters_change_nothing(referral, monkeypatch):
    people, options, wanted = referral
    monkeypatch.setattr("dr_engine.models.pooled.panel.CELLS", 500)
    scaled = shuffled(options["visits"].assign(lab=lambda v: 1e3 * v.lab + 1e6))
    again = estimate(shuffled(people), **options | {"visits": scaled}, cluster="id", memory_limit="100MB")
    assert_same(again, wanted, 1e-6)
    assert_same(estimate(split_rows(people), start="start", **options), wanted, 1e-8)


def test_a_change_recorded_in_interval_rows_is_seen():
    data = simulated("delayed", 1_500)
    visits = data["visits"][data["visits"].day < data["visits"].id.map(data["subjects"].time)]
    options = SCANS | {"period": 60, "at": 360, "group": "arm", "method": "ipcw,tmle"}
    wanted = estimate(data["subjects"], visits=visits, **options)
    rows = as_rows(data["subjects"], visits, at="day")
    assert timing_notes(wanted)
    assert_same(estimate(rows, start="start", **options | {"visit_time": None}), wanted)


def test_frequencies_equal_repeated_rows(referral):
    people, options, _ = referral
    people, options = people.assign(n=1 + people.id % 3), options | {"method": "ipcw,tmle", "draws": None}
    copies = people.loc[people.index.repeat(people.n)].assign(old=lambda d: d.id, id=lambda d: range(len(d)))
    visits = options["visits"].rename(columns={"id": "old"}).merge(copies[["old", "id"]])
    weighted = estimate(people, weights="n", weight_type="frequency", **options)
    repeated = estimate(copies, **options | {"visits": visits})
    assert_same(weighted, repeated, 1e-7)
    assert timing_notes(weighted) == timing_notes(repeated)


@pytest.mark.parametrize("change", [{}, {"censoring_first": True}, {"truncate_weights": 3}])
@pytest.mark.slow
def test_km_is_unchanged_and_the_exported_weights_give_ipcw(referral, change):
    people, options, _ = referral
    people = people.assign(status=np.where((people.status == 0) & (people.id % 2 == 0), 2, people.status))
    options = options | change | {"censored": [0, 2], "censoring_model": ["2 ~ lab", "lab + x"]}
    auto, grid = (estimate(people, **options, timing=timing) for timing in ("auto", "grid"))
    for quantity, column in (("risk", "estimate"), ("risk", "std_error")):
        assert cells(auto, quantity, column, method="km") == pytest.approx(cells(grid, quantity, column, method="km"))
    assert all((cells(auto, name) == cells(grid, name)).all() for name in ("at_risk", "still_at_risk"))
    assert {"late leaving 2", "late leaving 0"} < set(auto.diagnostics["coefficients"].model)
    rows, before = (each.weights().execute().sort_values(["id", "period"], ignore_index=True) for each in (auto, grid))
    pd.testing.assert_frame_equal(rows.drop(columns="censoring_weight"), before.drop(columns="censoring_weight"))
    hazards = (rows.censoring_weight * rows.event).groupby(rows.period).sum() / rows.groupby(
        "period"
    ).censoring_weight.sum()
    assert cells(auto, "risk", method="ipcw") == pytest.approx(1 - (1 - hazards).prod())


def test_a_factor_counts_by_its_levels_whatever_their_order():
    people, scans = hundred()
    # The mean of the codes does not move: half of those who progress go from b to a, and half to c.
    scans = scans.assign(progressed=np.where(scans.progressed == 0, "b", np.where(scans.id % 2, "a", "c")))
    result = estimate(people, visits=scans, **SCANS, method="ipcw")
    assert cells(result, "risk") == pytest.approx(0.35, abs=1e-6)


def test_a_level_that_only_leavers_have_is_not_taken_for_another():
    people, scans = hundred()
    stage = np.where(scans.progressed == 0, "none", np.where(scans.id < 4, "spread", "local"))
    result = estimate(people, visits=scans.assign(progressed=stage), **SCANS, method="tmle")
    assert said(result, "dropped progressed[spread] as aliased")


@pytest.mark.parametrize("crossing", [40, 38])
def test_leavers_with_nobody_to_stand_for_them_stay_as_they_are_with_a_warning(crossing):
    people, scans = hundred(crossing)
    auto, grid = (estimate(people, visits=scans, **SCANS, method="ipcw", timing=t) for t in ("auto", "grid"))
    assert (
        said(auto, f" {crossing} censored subjects")
        and said(auto, "no weight can stand for")
        and not timing_notes(auto)
    )
    assert cells(auto, "risk") == pytest.approx(cells(grid, "risk"))
    assert not said(estimate(people, visits=scans, **SCANS | {"censored": 0}, method="ipcw"), "no weight can")


def test_a_lab_that_is_taken_on_leaving_costs_a_small_cohort_nothing():
    """No period has ten leavers, but long runs of periods have no stayer with a new value."""
    data = simulated("bystanders", 900)
    options = {"visits": data["visits"], "visit_time": "day", "period": 5, "at": 360, "covariates": "x,lab"}
    auto, grid = (estimate(data["subjects"], **options, method="tmle", timing=t) for t in ("auto", "grid"))
    assert said(auto, "almost nobody stayed")
    for column in ("estimate", "std_error"):
        assert cells(auto, "risk", column) == pytest.approx(cells(grid, "risk", column), abs=0.002)


def test_two_values_at_a_late_leavers_exit_are_refused_and_elsewhere_ignored():
    people, scans = hundred()
    options = SCANS | {"method": "ipcw"}
    of_the_dead = pd.DataFrame({"id": 45, "day": 8, "progressed": [0, 1]})
    assert (
        "Ignored 2 visits at the subject's exit."
        in estimate(people, visits=pd.concat([scans, of_the_dead]), **options).notes
    )
    unsure = pd.concat([scans, pd.DataFrame({"id": [0], "day": 5, "progressed": 0})])
    with pytest.raises(DataError, match="two different values at one time: 1 subject.*`repeats="):
        estimate(people, visits=unsure, **options)
    result = estimate(people, visits=unsure, repeats="max", **options)
    assert cells(result, "risk") == pytest.approx(0.35, abs=1e-6) and not said(result, "`repeats=` is not used")


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [{}, {"censoring_model": "1"}, {"event_model": "1"}])
def test_the_crossover_risk_with_either_sides_models_wrong(wrong):
    """The true risk among controls is 0.584, with a standard error here of 0.006. The grid gives 0.42."""
    data = simulated("crossover", 30_000)
    options = SCANS | {"visits": data["visits"], "group": "arm", "at": 360, "method": "aipcw,tmle"}
    assert cells(estimate(data["subjects"], **options | wrong), "risk", group="0") == pytest.approx(
        [0.584] * 2, abs=0.018
    )
