"""`cox` against arithmetic, R and nudged case weights."""

import re

import dense
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import LUNG, R, as_rows, assert_same, cells, fixture, nudged, said, shuffled, simulated, split_rows

from dr_engine import DataError, EstimationError, OptionError, cox

SIX = pd.DataFrame({"time": [1, 1, 6, 6, 8, 9], "status": [1, 0, 1, 1, 0, 1], "x": [1, 1, 1, 0, 0, 0]})
AIDS = {"time": "incubation", "truncation": "window"}


def both(result, **labels):
    return [*cells(result, "coefficient", **labels), *cells(result, "coefficient", "std_error", **labels)]


def test_six_subjects_by_hand():
    """With r = exp(b), Breslow's likelihood is r/(3r + 3) x r/(r + 3)^2, largest where r^2 - 3r - 6 = 0.

    Efron's second tied event sees r/2 + 5/2 instead, which leads to r^3 - 23r - 30 = 0.
    """
    r = (3 + 33**0.5) / 2
    result = cox(SIX, model="x", ties="breslow", baseline=True)
    assert both(result) == pytest.approx([np.log(r), (r / (r + 1) ** 2 + 6 * r / (r + 3) ** 2) ** -0.5])
    assert cells(result, "baseline_cumulative_hazard") == pytest.approx(np.cumsum([1 / (3 * r + 3), 2 / (r + 3), 1]))
    assert cells(cox(SIX, model="x"), "hazard_ratio") == pytest.approx(np.roots([1, 0, -23, -30]).max())


def test_factors_tests_and_interactions_match_r(lung):
    lung = lung.assign(band=np.digitize(lung.age, [55, 65], right=True))
    result = cox(lung, model="age + sex + C(band)", **LUNG)
    assert both(result) == pytest.approx(R["cox_factor"])
    assert [*cells(result, "wald"), *cells(result, "likelihood_ratio")] == pytest.approx(R["cox_tests"])
    assert cells(result, "proportional_hazards") == pytest.approx(R["cox_zph"], rel=1e-5)
    assert both(cox(lung, model="log(age) * C(sex)", **LUNG)) == pytest.approx(R["cox_interaction"], rel=1e-5)


def test_weights_match_r(lung):
    lung = lung.assign(k=1 + (lung.index + 1) % 3, w=0.5 + (lung.index + 1) % 7 / 4)
    assert both(cox(lung, model="age + sex", weights="k", **LUNG)) == pytest.approx(R["cox_whole_weights"])
    assert both(cox(lung, model="age + sex", weights="w", **LUNG)) == pytest.approx(R["cox_fractional_weights"])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_stratified_baseline_matches_r(lung, ties):
    result = cox(lung, model="age + strata(sex)", ties=ties, at=[180, 365, 730], **LUNG)
    assert cells(result, "baseline_cumulative_hazard") == pytest.approx(R[f"baseline_{ties}"])


def test_rows_and_delayed_entry_match_r():
    heart = cox(fixture("heart"), start="start", time="stop", status="event", model="age + transplant")
    assert cells(heart, "proportional_hazards") == pytest.approx(R["cox_heart_zph"], rel=1e-5)
    mgus = fixture("mgus2").assign(entry=lambda m: np.minimum(m.time - 0.5, m.id % 24))
    assert both(cox(mgus, start="entry", model="age + sex")) == pytest.approx(R["cox_cause_specific"])


@pytest.mark.parametrize("robust", [False, True])
def test_frequency_weights_equal_repeated_rows(lung, robust):
    lung, options = lung.assign(k=1 + lung.index % 3), LUNG | {"model": "age + sex", "robust": robust}
    assert_same(
        cox(lung, weights="k", weight_type="frequency", **options), cox(lung.loc[lung.index.repeat(lung.k)], **options)
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_robust_variance_matches_nudged_case_weights(ties):
    data = fixture("registry_months").head(50).assign(start=lambda d: d.time // 3)
    x, time, start = data[["x1", "x2"]].to_numpy(), data.time.to_numpy(), data.start.to_numpy()

    def fit(w):
        return dense.cox(x, time, data.status.to_numpy() > 0, w, lambda t: (start < t) & (time >= t), ties == "efron")[
            0
        ]

    result = cox(split_rows(data), start="start", model="x1 + x2", cause=[1, 2], ties=ties, robust=True)
    assert both(result) == pytest.approx([*fit(np.ones(50)), *np.linalg.norm(nudged(fit, 50), axis=0)], rel=1e-6)


def test_visits_rows_and_split_rows_agree(pbc):
    patients, visits = pbc
    options = {"time": "futime", "cause": 2, "model": "rcs(age, 3) + log(bili) + strata(edema)", "robust": True}
    wanted, rows = (
        cox(patients, visits=shuffled(visits), visit_time="day", **options),
        as_rows(patients, visits, "futime", "day"),
    )
    assert_same(cox(rows, start="start", **options), wanted)
    assert_same(cox(split_rows(rows, "futime"), start="start", memory_limit="100MB", threads=1, **options), wanted)


def test_an_event_at_time_zero_counts_with_visits():
    subjects = SIX.assign(id=range(6), time=SIX.time - 1)
    visits = pd.DataFrame({"id": [*range(6), 5], "at": [0] * 6 + [7.5], "z": [*SIX.x, 5]})
    assert both(cox(subjects, visits=visits, visit_time="at", model="z")) == pytest.approx(both(cox(SIX, model="x")))


def test_many_small_strata_match_the_matched_pairs_formula():
    """In pairs, the hazard ratio is the ratio of discordant pairs: 700 where the exposed fails first, 300 not."""
    first = np.arange(1_000) < 700
    data = pd.DataFrame(
        {
            "pair": [f"p{i}" for i in range(1_000)] * 2,
            "x": [1] * 1_000 + [0] * 1_000,
            "time": [*(2 - first), *(1 + first)],
            "status": 1,
        }
    )
    assert both(cox(data, model="x + strata(pair)")) == pytest.approx([np.log(7 / 3), (1 / 700 + 1 / 300) ** 0.5])


def test_a_huge_covariate_does_not_overflow(lung):
    wanted = both(cox(lung, model="age + sex", **LUNG))
    result = cox(lung.assign(age=lung.age + 20150131, sex=lung.sex * 1e-9), model="age + sex", **LUNG)
    assert both(result) == pytest.approx(np.multiply(wanted, [1, 1e9, 1, 1e9]))


def test_infinite_empty_and_aliased_terms_are_each_reported(lung):
    lung = lung.assign(
        spared=(lung.status == 1) & (lung.index % 2 == 0), double=2 * lung.age, old=np.where(lung.age > 70, "y", "n")
    )
    lung = lung.query("not (old == 'y' and sex == 2)")
    result = cox(lung, model="age + double + spared + old * C(sex)", **LUNG)
    assert said(result, "separation in spared") and said(result, "dropped double, old[y]:C(sex)[2] as aliased")
    assert np.isnan(cells(result, "coefficient", term="double")) and np.isnan(
        cells(result, "coefficient", "lower", term="spared")
    )
    without = cox(lung[~lung.spared], model="age + old + C(sex)", **LUNG)
    assert cells(result, "coefficient", term="age") == pytest.approx(cells(without, "coefficient", term="age"))


def test_a_covariate_that_orders_the_events_is_named(lung):
    with pytest.raises(EstimationError, match="coefficient of order runs to infinity"):
        cox(lung.drop_duplicates("time").assign(order=lambda d: d.time), model="order", **LUNG)


@pytest.mark.parametrize("a0", [0, 0.3])
def test_truncated_standard_errors_match_nudged_case_weights(a0):
    data = fixture("aids_transfusion").iloc[::2].assign(age=lambda d: d.age / 50 - 1)
    z = data[["under60", "age"]].to_numpy()
    fit = lambda w: dense.truncated(z, data.incubation.to_numpy(), data.window.to_numpy(), w, a0)  # noqa: E731
    wanted = [*fit(np.ones(len(z))), *np.linalg.norm(nudged(fit, len(z)), axis=0)]
    assert both(cox(data, model="under60 + age", a0=a0, **AIDS), group=f"{a0:g}") == pytest.approx(wanted, rel=1e-6)


@pytest.mark.slow
def test_truncated_efron_standard_error_matches_nudged_case_weights():
    data = fixture("aids_transfusion").iloc[::24]
    fit = lambda w: cells(cox(data.assign(w=w), model="age", weights="w", **AIDS), "coefficient")  # noqa: E731
    assert both(cox(data, model="age", **AIDS))[1] == pytest.approx(np.linalg.norm(nudged(fit, len(data))), rel=1e-5)


def test_truncated_standard_errors_ignore_the_coding():
    data = fixture("aids_transfusion")
    value, error = both(cox(data, model="under60", **AIDS))
    assert both(cox(data, model="I(1 - under60)", **AIDS)) == pytest.approx([-value, error])
    assert both(cox(shuffled(data), model="I(under60 + 10)", **AIDS)) == pytest.approx([value, error])


def test_truncation_recovers_the_coefficient_and_the_baseline():
    """The truth is 0.5 and exp(-t^3); at 30,000 subjects the standard errors are 0.008 and 0.004."""
    data = simulated("truncated", 30_000)["subjects"]
    result = cox(data, model="z", truncation="window", at=[0.5, 1])
    assert cells(result, "coefficient") == pytest.approx(0.5, abs=0.025)
    assert cells(result, "baseline_survival") == pytest.approx(np.exp(-np.array([0.125, 1])), abs=0.012)
    assert cells(cox(data.assign(status=1), model="z"), "coefficient") < 0.44


def test_one_sided_tests_and_positivity():
    result = cox(fixture("aids_transfusion"), model="under60", **AIDS)
    value, error = both(result)
    assert cells(result, "coefficient_greater", "lower") == pytest.approx(value - 1.6448536 * error)
    assert cells(result, "coefficient_less", "upper") == pytest.approx(value + 1.6448536 * error)
    assert cells(result, "coefficient_greater", "p_value") == pytest.approx(cells(result, "coefficient", "p_value") / 2)
    assert said(result, "no event later than the longest window, 41,")
    assert said(cox(SIX.assign(status=1, window=9), model="x", truncation="window"), "equals the window for 1 subject")


def test_kendalls_tau_matches_the_sum_over_pairs():
    data = fixture("aids_transfusion")
    x, r = data.incubation.to_numpy(), data.window.to_numpy()
    comparable = np.triu(np.maximum.outer(x, x) <= np.minimum.outer(r, r), 1)
    signs = np.sign(np.subtract.outer(x, x) * np.subtract.outer(r, r))[comparable]
    variance = 0
    for t in np.unique(x):  # of a sum of d scores drawn without replacement from the n at risk
        windows, d = r[(x <= t) & (r >= t)], (x == t).sum()
        n = len(windows)
        variance += d * (n - d) / max(n - 1, 1) * np.mean(np.sign(np.subtract.outer(windows, windows)).sum(1) ** 2)
    result = cox(data, model="under60", **AIDS)
    assert cells(result, "kendall_tau") == pytest.approx(signs.mean())
    assert cells(result, "kendall_tau", "p_value") == pytest.approx(2 * norm.sf(abs(signs.sum()) / variance**0.5))


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({"window": 20}, {}, DataError, r"'incubation' is past its window 'window': \d+ subjects"),
        ({"status": lambda d: (d.index > 0) * 1}, {}, DataError, "rows that are censored.*1 subject"),
        ({}, {"a0": 1}, OptionError, "`a0=` needs a number of at least 0 and below 1"),
        ({}, {"a0": 0.1, "truncation": None}, OptionError, "no meaning without `truncation="),
        ({"status": 0}, {"truncation": None}, EstimationError, "no events"),
        ({}, {"model": "1"}, OptionError, "at least one covariate"),
        ({"age": 3}, {}, EstimationError, "nothing to estimate"),
        ({"w": 0}, {"weights": "w"}, DataError, "weights of zero"),
    ],
)
def test_refusals(change, options, error, message):
    with pytest.raises(error, match=message):
        cox(fixture("aids_transfusion").assign(**change), **AIDS | {"model": "age"} | options)


def test_a_trend_common_to_all_changes_nothing_or_is_refused(pbc):
    rows = as_rows(pbc[0], pbc[1].assign(day=pbc[1].day // 365 * 365).drop_duplicates(["id", "day"]), "futime", "day")
    years = pd.DataFrame([(i, day) for i in pbc[0].id for day in range(0, 5_500, 365)], columns=["id", "day"])
    rows = as_rows(
        pbc[0],
        years.merge(rows[["id", "start", "bili"]].rename(columns={"start": "day"}), how="left").ffill(),
        "futime",
        "day",
    )
    options = {"start": "start", "time": "futime", "cause": 2}
    wanted = both(cox(rows, model="log(bili)", **options))
    assert both(cox(rows, model="I(log(bili) + start / 500)", **options)) == pytest.approx(wanted)
    with pytest.raises(EstimationError, match="Subtract a covariate's trend"):
        cox(rows, model="I(log(bili) + start / 50)", **options)


def test_an_a0_without_a_solution_is_empty_and_spares_the_others():
    """With the young coded 0, the equations have a root at a0 = 0.01, and from 0.05 only flatten towards infinity."""
    data = fixture("aids_transfusion").assign(old=lambda d: 1 - d.under60)
    result = cox(data, model="old", a0=[0.01, 0.05, 0.5], **AIDS)
    wanted = dense.truncated(
        data[["old"]].to_numpy(), data.incubation.to_numpy(), data.window.to_numpy(), np.ones(len(data)), 0.01
    )
    assert cells(result, "coefficient")[1:] == pytest.approx([wanted[0], np.nan, np.nan], nan_ok=True)
    assert said(result, "`a0=0.05` have no solution") and said(result, "`a0=0.5` have no solution")


def passes(result):
    return int(re.search(r"Risk-set sums by exit: (\d+) x", result.sql)[1])


def test_a_last_step_that_changes_nothing_is_not_summed_again(lung, monkeypatch):
    options = {"model": "age", "robust": True, "baseline": True, **LUNG}
    quick = cox(lung, **options)
    monkeypatch.setattr("dr_engine.models.cox.cox_fitting.Fitter._is_same", lambda *_: False)
    thorough = cox(lung, **options)
    assert passes(quick) == passes(thorough) - 1
    assert_same(quick, thorough, 1e-9)


def test_a_last_step_is_summed_again_only_if_it_changes_a_result(monkeypatch):
    """A step that is nothing within the data can still show in a ratio for one unit, or in the baseline at year 0."""
    draws = np.random.default_rng(14)
    x = draws.integers(0, 2, 300) * 1.0
    people = pd.DataFrame({"time": draws.exponential(np.exp(-0.2 * x)), "status": 1, "x": x})
    people = people.assign(year=2020 - x, small=x / 1000)

    def fits():
        return [cox(people, model=model, baseline=True) for model in ("x", "year", "small")]

    quick = fits()
    monkeypatch.setattr("dr_engine.models.cox.cox_fitting.Fitter._is_same", lambda *_: False)
    thorough = fits()
    assert [passes(other) - passes(one) for one, other in zip(quick, thorough, strict=True)] == [1, 0, 0]
    for one, other in zip(quick, thorough, strict=True):
        assert one.table.estimate.to_numpy() == pytest.approx(other.table.estimate.to_numpy(), rel=1e-8, abs=0)
