"""`curve` against arithmetic, R and nudged case weights, and the faults that other packages have had."""

import numpy as np
import pandas as pd
import pytest
from support import LUNG, R, assert_same, cells, fixture, nudged, said, shuffled, split_rows

import dr_engine
from dr_engine import DataError, OptionError, curve

SEVEN = pd.DataFrame({"time": [1, 3, 4, 5, 7, 9, 10], "status": [1, 1, 0, 1, 0, 1, 1]})
AT = [180, 365, 730]


def test_seven_subjects_by_hand():
    """1, 3, 4+, 5, 7+, 9, 10. S is 6/7, 5/7, then x 3/4 at 5, x 1/2 at 9, and 0 at 10.

    The censored 4 hands its 1/7 to the four after it, and the censored 7 its 5/28 to the last two.
    """
    result = curve(SEVEN)
    assert cells(result, "mass") == pytest.approx([1 / 7, 1 / 7, 0, 5 / 28, 0, 15 / 56, 15 / 56])
    assert cells(result, "survival") == pytest.approx([6 / 7, 5 / 7, 5 / 7, 15 / 28, 15 / 28, 15 / 56, 0])
    assert cells(result, "survival", "std_error", time=5) == pytest.approx(15 / 28 * (1 / 42 + 1 / 30 + 1 / 12) ** 0.5)
    assert cells(result, "cumulative_hazard", time=5) == pytest.approx(1 / 7 + 1 / 6 + 1 / 4)
    assert cells(result, "at_risk").tolist() == [7, 6, 5, 4, 3, 2, 1]
    assert cells(result, "median") == 9


def test_the_restricted_means_variance_is_that_of_the_estimator():
    """To time 6 the area is 1 + 2(6/7) + 2(5/7) + 15/28. After each event, it is that less 1, less 12/7 more, 15/28."""
    result = curve(SEVEN, at=[3, 6])
    area = 1 + 12 / 7 + 10 / 7 + 15 / 28
    assert cells(result, "rmst", time=6) == pytest.approx(area)
    variance = (area - 1) ** 2 / 42 + (area - 19 / 7) ** 2 / 30 + (15 / 28) ** 2 / 12
    assert cells(result, "rmst", "std_error", time=6) == pytest.approx(variance**0.5)
    assert cells(result, "mean_residual_life", time=3) == pytest.approx(2 + 3 / 4)
    assert cells(result, "mean_residual_life", "std_error") == pytest.approx(3 / 4 * (1 / 12) ** 0.5)


def test_a_quantile_on_the_level_is_the_midpoint():
    assert cells(curve(pd.DataFrame({"time": [1, 2, 4, 8], "status": 1})), "median") == 3


def test_aalen_johansen_by_hand_on_tied_times():
    """At 1, of 6: one of each cause and a censoring. At 2, of 3: two of cause 1. F1 = 1/6 + (4/6)(2/3)."""
    result = curve(pd.DataFrame({"time": [1, 1, 1, 2, 2, 3], "status": [1, 2, 0, 1, 1, 2]}), at=[2, 3])
    assert cells(result, "risk", term="1") == pytest.approx([11 / 18, 11 / 18])
    assert cells(result, "risk", term="2") == pytest.approx([1 / 6, 7 / 18])
    assert cells(result, "cumulative_hazard", term="2") == pytest.approx([1 / 6, 7 / 6])


@pytest.mark.parametrize("scale", ["log", "plain"])
def test_intervals_match_r(lung, scale):
    result = curve(lung, at=AT, ci=scale, **LUNG)
    assert [*cells(result, "survival", "lower"), *cells(result, "survival", "upper")] == pytest.approx(R[f"km_{scale}"])


def test_summaries_match_r(lung):
    result = curve(lung, at=AT, quantiles=[0.25, 0.75], **LUNG)
    assert [*cells(result, "cumulative_hazard"), *cells(result, "cumulative_hazard", "std_error")] == pytest.approx(
        R["nelson_aalen"]
    )
    assert [x for name in ("at_risk", "events", "censored") for x in cells(result, name)] == R["numbers"]
    assert [
        x for c in ("estimate", "lower", "upper") for q in ("median", "quantile") for x in cells(result, q, c)
    ] == R["quantiles"]


def test_sampling_weights_and_the_stratified_test_match_r(lung):
    lung = lung.assign(w=0.5 + (lung.index + 1) % 7 / 4, band=np.digitize(lung.age, [55, 65], right=True))
    result = curve(lung, at=AT, weights="w", weight_type="sampling", **LUNG)
    assert [*cells(result, "survival"), *cells(result, "survival", "std_error")] == pytest.approx(R["km_sampling"])
    result = curve(lung, group="band", strata="sex", **LUNG)
    assert cells(result, "logrank") == pytest.approx(R["logrank_stratified"])
    assert cells(result, "logrank", "p_value") == pytest.approx(np.exp(-R["logrank_stratified"][0] / 2))


def test_competing_risks_under_delayed_entry_match_r():
    mgus = fixture("mgus2")
    result = curve(mgus.assign(entry=np.minimum(mgus.time - 0.5, mgus.id % 24)), start="entry", at=[60, 240])
    assert [*cells(result, "risk"), *cells(result, "risk", "std_error")] == pytest.approx(R["aj_delayed"])


@pytest.mark.parametrize("start", [None, "entry"])
def test_sampling_variances_match_nudged_case_weights(start):
    generator = np.random.default_rng(2)
    entry = generator.integers(0, 3, 40) * bool(start)
    time, status, w = entry + generator.integers(1, 8, 40), generator.integers(0, 3, 40), generator.uniform(0.5, 3, 40)

    def values(case_weights):
        t, weight = np.arange(1, 7)[:, None], w * case_weights
        h1, h2 = (((time == t) & (status == code)) @ weight / (((entry < t) & (time >= t)) @ weight) for code in (1, 2))
        km = np.cumprod(1 - h1)
        return np.array(
            [
                h1 @ np.append(1, np.cumprod(1 - h1 - h2)[:-1]),
                km[-1],
                h1.sum(),
                1 + km[:-1].sum(),
                km[1:-1].sum() / km[1],
            ]
        )

    data = pd.DataFrame({"entry": entry, "time": time, "status": status, "w": w})
    result = curve(data, start=start, at=[2, 6], weights="w", weight_type="sampling", method="km,aalen-johansen")
    rows = [
        ("risk", {"term": "1", "time": 6}),
        ("survival", {"method": "km", "time": 6}),
        ("cumulative_hazard", {"term": "", "time": 6}),
        ("rmst", {"time": 6}),
        ("mean_residual_life", {}),
    ]
    for column, wanted in (("estimate", values(1)), ("std_error", np.linalg.norm(nudged(values, 40), axis=0))):
        assert [cells(result, quantity, column, **labels)[0] for quantity, labels in rows] == pytest.approx(
            wanted, rel=1e-6
        )


def test_frequency_weights_equal_repeated_rows(lung):
    lung = lung.assign(k=lung.index % 4)
    options = LUNG | {"group": "sex", "at": AT[:2]}
    assert_same(
        curve(lung, weights="k", weight_type="frequency", **options),
        curve(lung.loc[lung.index.repeat(lung.k)], **options),
    )


def test_life_tables_from_subjects_and_from_counts():
    """(0, 4]: 2 deaths of 7 - 1/2. (4, 8]: 1 of 4 - 1/2. (8, 12]: 2 of 2."""
    survival = [9 / 13, 9 / 13 * 5 / 7, 0]
    counts = pd.DataFrame({"time": [4, 8, 12], "d": [2, 1, 2], "c": [1, 1, 0], "n": [7, 4, 2]})
    from_counts = curve(shuffled(counts), events="d", withdrawals="c", entering="n")
    for result in (
        curve(SEVEN, intervals=4),
        curve(SEVEN, intervals=[0, 4, 8, 12]),
        from_counts,
        curve(counts, events="d", withdrawals="c"),
    ):
        assert cells(result, "survival") == pytest.approx(survival)
        assert cells(result, "survival", "std_error")[0] == pytest.approx((9 / 13 * 4 / 13 / 6.5) ** 0.5)
        assert cells(result, "at_risk").tolist() == [7, 4, 2]
    with pytest.raises(DataError, match="not what the interval before left: 1 row, for example row 3"):
        curve(counts.assign(n=[7, 4, 3]), events="d", withdrawals="c", entering="n")


def test_the_variance_does_not_overflow():
    size = 3_000_000_000
    data = pd.DataFrame({"time": [1, 2], "status": [1, 0], "n": np.array([size // 2, size // 2])})
    result = curve(data, at=1, weights="n", weight_type="frequency")
    assert cells(result, "survival", "std_error") == pytest.approx((0.25 / size) ** 0.5)
    rows = pd.DataFrame({"time": np.repeat([1, 2], 60_000).astype("int32"), "status": np.repeat([1, 0], 60_000)})
    assert cells(curve(rows, at=1), "survival", "std_error") == pytest.approx((0.25 / 120_000) ** 0.5)


def test_an_event_at_time_zero_counts():
    result = curve(pd.DataFrame({"time": [0, 1, 2, 3], "status": [1, 1, 0, 0]}), at=[0, 1])
    assert cells(result, "survival") == pytest.approx([3 / 4, 2 / 4])
    assert cells(result, "rmst") == pytest.approx([3 / 4])


def test_a_coarse_grid_loses_no_increments():
    result = curve(SEVEN, at=[9.5])
    assert cells(result, "cumulative_hazard") == pytest.approx(1 / 7 + 1 / 6 + 1 / 4 + 1 / 2)
    assert cells(result, "events") == 4


def test_after_the_last_event_is_known_and_after_follow_up_is_not():
    result = curve(pd.DataFrame({"time": [1, 10], "status": [1, 0]}), at=[5, 10, 11])
    assert cells(result, "survival") == pytest.approx([0.5, 0.5, np.nan], nan_ok=True)
    assert said(result, "Follow-up ends at 10")
    assert cells(curve(SEVEN, at=99), "survival") == 0


def test_entry_equal_to_exit_is_refused_by_name():
    with pytest.raises(DataError, match=r"entry 'start' equals or is after its exit 'time': 1 subject .*'b'"):
        curve(pd.DataFrame({"id": list("ab"), "start": [0, 0.3], "time": [2, 0.1 + 0.2], "status": 1}), start="start")


def test_an_emptied_risk_set_warns_and_offers_a_start():
    data = pd.DataFrame({"start": [0, 3, 3, 4], "time": [2, 5, 8, 9], "status": [1, 1, 0, 0]})
    assert said(curve(data, start="start"), "empties at 2") and said(curve(data, start="start"), "`from_time=3`.")
    later = curve(data, start="start", from_time=3, at=6)
    assert cells(later, "survival") == pytest.approx(2 / 3) and not later.warnings
    assert cells(later, "rmst") == pytest.approx(2 + 2 / 3)


def test_times_equal_up_to_rounding_are_one_time():
    result = curve(pd.DataFrame({"time": [0.1 + 0.2, 0.3, 1], "status": [1, 0, 0]}))
    assert cells(result, "survival") == pytest.approx([2 / 3, 2 / 3])
    assert cells(curve(pd.DataFrame({"time": [0.1 + 0.2, 1], "status": [1, 0]}), at=0.3), "survival") == 0.5


@pytest.mark.parametrize(
    "options", [{}, {"at": [60, 120], "bootstrap": 5}, {"at": 60, "weights": "age", "weight_type": "sampling"}]
)
def test_splitting_and_shuffling_rows_changes_nothing(options):
    mgus = fixture("mgus2").assign(start=lambda m: np.minimum(m.time - 0.5, m.id % 5))
    options = options | {"start": "start", "group": "sex", "method": "km,aalen-johansen"}
    assert_same(curve(split_rows(mgus), memory_limit="100MB", **options), curve(mgus, **options))


def test_a_group_can_change_over_time():
    """Subject 1 is in a until 2. At 3, group b has subjects 1 and 3, and 3 dies."""
    rows = pd.DataFrame(
        {"id": [1, 1, 2, 3], "start": [0, 2, 0, 0], "time": [2, 5, 1, 3], "status": [0, 0, 1, 1], "g": list("abab")}
    )
    result = curve(rows, start="start", group="g", at=[2, 3])
    assert cells(result, "survival") == pytest.approx([1 / 2, np.nan, 1, 1 / 2], nan_ok=True)


def test_contrasts_of_restricted_means(lung):
    result = curve(lung, group="sex", at=365, reference=2, **LUNG)
    (men, women), errors = cells(result, "rmst"), cells(result, "rmst", "std_error")
    assert cells(result, "rmst_difference", group="1 vs 2") == pytest.approx(men - women)
    assert cells(result, "rmst_difference", "std_error") == pytest.approx(np.hypot(*errors))
    assert cells(result, "rmst_ratio", "upper") == pytest.approx(
        men / women * np.exp(1.959964 * np.hypot(*errors / [men, women]))
    )


def test_km_warns_when_events_compete():
    assert said(curve(fixture("mgus2"), method="km"), "overstates the risk")
    assert set(curve(fixture("mgus2")).table.method) == {"aalen-johansen"}


def test_people_see_a_short_grid_of_the_whole_curve(lung):
    result = curve(lung, **LUNG)
    assert len(cells(result, "survival")) == lung.time.nunique()
    assert len(repr(result).splitlines()) < 60


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"weights": "age"}, OptionError, "`weight_type=` is required"),
        ({"weights": "half", "weight_type": "frequency"}, DataError, "not whole numbers"),
        ({"weights": "wt.loss", "weight_type": "sampling", "missing": "drop"}, DataError, "'wt.loss' is negative"),
        ({"method": "life-table"}, OptionError, "`intervals=` go together"),
        ({"intervals": 100, "at": 150}, OptionError, "not the end of a life-table interval"),
        ({"bootstrap": 10}, OptionError, "`bootstrap=` needs `at="),
        ({"from_time": 50, "horizon": 40}, OptionError, "cannot be before `from_time="),
        ({"from_time": 5_000}, dr_engine.EstimationError, "Nobody is at risk"),
    ],
)
def test_refusals(lung, options, error, message):
    with pytest.raises(error, match=message):
        curve(lung.assign(half=0.5), **LUNG, **options)


def test_those_who_enter_where_the_curve_starts_are_at_risk_there():
    """R gives the same as without entry times: 7 at time 0. From 4, the four who outlive it are counted."""
    assert cells(curve(SEVEN.assign(start=0), start="start", at=[0, 4]), "at_risk").tolist() == [7, 5]
    assert cells(curve(SEVEN, from_time=4, at=[4, 6]), "at_risk").tolist() == [4, 3]


def test_quantiles_are_of_the_event_of_interest_when_events_compete():
    """Without censoring before 8, cause 1's risk is 1/8, 2/8, 3/8, 4/8 and 5/8 from times 1, 3, 4, 5 and 7."""
    data = pd.DataFrame({"time": range(1, 9), "status": [1, 2, 1, 1, 1, 2, 1, 0]})
    result = curve(data, quantiles=[0.3, 0.7])
    assert cells(result, "median") == (5 + 7) / 2
    assert cells(result, "quantile") == pytest.approx([4, np.nan], nan_ok=True)
    assert "Median and quantiles" in repr(result) and result.table.quantity.iloc[-1] == "quantile"


def test_an_incidence_quantiles_interval_is_where_the_band_crosses_its_level():
    mgus = fixture("mgus2")
    result = curve(mgus, cause=2, quantiles=0.3)
    band = result.table.query("quantity == 'risk' and term == '2'")
    crossings = [band.time[band[column] >= 0.3].min() for column in ("estimate", "upper", "lower")]
    assert [cells(result, "quantile", column)[0] for column in ("estimate", "lower", "upper")] == crossings
    resampled = curve(mgus, cause=2, quantiles=0.3, at=60, bootstrap=60)
    assert [cells(resampled, "quantile", c)[0] for c in ("lower", "upper")] == pytest.approx(crossings[1:], abs=4)


def test_all_cause_survival_under_delayed_entry_has_rs_jackknife():
    mgus = fixture("mgus2")
    result = curve(mgus.assign(entry=np.minimum(mgus.time - 0.5, mgus.id % 24)), start="entry", at=[60, 240])
    assert cells(result, "survival", "std_error") == pytest.approx(R["aj_delayed_survival_error"])
