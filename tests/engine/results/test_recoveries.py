"""--min-cell, as an output checker would test it: by working backwards from what is released."""

import copy
import pickle
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from support import COUNTS, LUNG, THERAPY, assert_same, cells, every_analysis, said, shuffled, simulated, split_rows

import dr_engine
from dr_engine import OptionError, ate, cox, curve, estimate
from dr_engine.conventions.disclosure import controlled, released
from dr_engine.inference.intervals import wald
from dr_engine.results.disclosure.rounding import rounded_curve

N, SIZE = 10, 613


def _cohort():
    """One has status 3, and three have `rare`. Of the 80 with `sheltered`, two have the event."""
    generator, order = np.random.default_rng(5), np.arange(SIZE)
    people = pd.DataFrame({"id": order, "age": generator.integers(40, 90, SIZE), "arm": order % 2})
    people = people.assign(bmi=generator.normal(27, 4, SIZE).round(1), time=generator.uniform(0.1, 12, SIZE).round(2))
    status = generator.choice(3, SIZE, p=[0.4, 0.45, 0.15])
    status[:3], status[7], status[100:180], status[100:102] = 1, 3, 0, 1
    people.loc[7, "time"] = 2.5
    sheltered = (order >= 100) & (order < 180)
    return people.assign(
        status=status,
        rare=(order < 3) * 1,
        sheltered=sheltered * 1,
        ward=np.where(sheltered, "a", np.where(order % 3, "b", "c")),
        doses=np.where(order < 4, order + 1, 0),
    )


PEOPLE = _cohort()


def shown(table, **labels):
    """The terms that have a number."""
    rows = table.loc[(table[list(labels)] == pd.Series(labels)).all(axis=1)] if labels else table
    assert len(rows)
    return set(rows.term[rows.select_dtypes("number").notna().any(axis=1)])


def test_the_model_of_a_status_with_one_event_is_withheld():
    """Its coefficients, with Table 1's means and SDs, would give that person's values."""
    options = {"treatment": "arm", "covariates": "age,bmi", "at": 6, "describe": "age,bmi"}
    plain, guarded = (ate(PEOPLE, **options, min_cell=each).diagnostics["coefficients"] for each in (None, N))
    assert shown(plain, model="competing 3") and not shown(guarded, model="competing 3")
    assert shown(guarded, model="competing 2") == {"arm[1]", "age", "bmi"}
    lone = PEOPLE[PEOPLE.status != 2]
    table = estimate(lone, covariates="age,bmi", period=2, at=6, min_cell=N).diagnostics["coefficients"]
    assert not shown(table, model="competing") and shown(table, model="event") == {"age", "bmi"}


def test_cox_gives_nothing_from_one_event():
    result = cox(PEOPLE, model="age + bmi + ward", cause=3, censored=[0, 1, 2], at=6, min_cell=N)
    assert result.table[["estimate", "std_error", "lower", "upper", "p_value"]].isna().all(axis=None)
    assert result.diagnostics["covariance"].drop(columns="term").isna().all(axis=None)
    assert "There is no estimate to report" in repr(result) and not result.plots and "<h1>" in result.to_html()
    assert said(result, "withholds the hazard ratio") and not said(result, "separation in ward")


@pytest.mark.parametrize(
    ("model", "left"),
    [
        ("age + rare", {"age"}),
        ("age + I(2 - rare)", {"age"}),
        ("age + doses", {"age"}),
        ("age + sheltered", {"age"}),
        ("age + I((id == 1) - (id == 2) + 2)", {"age"}),
        ("age + I(arm == 1 & id > 1) + I(arm == 0)", {"age"}),  # dummies whose reference is one person
        ("age + ward", {"age"}),  # the reference level has two events
        ('age + C(ward, ref="b")', {"age", "ward[c]"}),
        ("age + rare:I(age - 60)", {"age"}),
        ("age + arm * I(1 - sheltered * arm - sheltered * (1 - arm))", {"age"}),
        ("age + arm * I(age > 65)", {"age", "arm", "I(age > 65)", "arm:I(age > 65)"}),
    ],
)
def test_a_term_needs_enough_events_on_each_side(model, left):
    result = cox(PEOPLE, model=model, min_cell=N)
    table, is_whole = result.table, len(left) == 4
    assert shown(table, quantity="coefficient") == shown(table, quantity="hazard_ratio") == left
    assert shown(result.diagnostics["covariance"]) == left
    # A joint test, less its visible parts, is the withheld term's own.
    joint = table[table.term.isin(["", "ward"]) & table.estimate.notna()]
    assert joint.empty != is_whole and said(result, "withholds the hazard ratio") != is_whole
    labels = {label.get_text() for label in result.plot("forest").axes[0].get_yticklabels()}
    assert {label for label in labels if "reference" not in label} == left


def test_merging_levels_brings_a_term_back():
    merged = PEOPLE.assign(ward=PEOPLE.ward.replace("a", "b"))
    assert np.isfinite(cells(cox(merged, model="ward", min_cell=N), "hazard_ratio")).all()


def test_a_prediction_does_not_give_a_withheld_coefficient_back():
    profiles = pd.DataFrame({"age": 60, "sheltered": [0, 1]})
    result = cox(PEOPLE, model="age + sheltered", predict=profiles, at=6, censored=[0, 2, 3], min_cell=N)
    assert np.isnan(cells(result, "risk")).tolist() == [False, True] and not said(result, "Choose later --at")


def test_a_subject_counts_once_however_its_rows_are_cut():
    rows = split_rows(split_rows(split_rows(PEOPLE)))
    options = {"model": "age + rare + arm", "min_cell": N}
    assert_same(cox(rows, start="start", **options), cox(PEOPLE, **options))
    table = estimate(PEOPLE, covariates="age,rare", period=0.5, at=12, min_cell=N).diagnostics["coefficients"]
    assert "age" in shown(table) and "rare" not in shown(table)


def test_the_balance_table_does_not_count_a_rare_column():
    options = {"treatment": "arm", "covariates": "age,rare,sheltered", "at": 6}
    plain, guarded = ate(PEOPLE, **options), ate(PEOPLE, min_cell=N, **options)

    def difference(treated, untreated):
        a, b = treated / 306, untreated / 307
        return (a - b) / np.sqrt((a * (1 - a) * 306 / 305 + b * (1 - b) * 307 / 306) / 2)

    before = plain.diagnostics["balance"].set_index("term").before["rare"]
    assert [(a, b) for a in range(1, 10) for b in range(1, 10) if np.isclose(difference(a, b), before)] == [(1, 2)]
    assert shown(guarded.diagnostics["balance"]) == {"age", "sheltered"}
    assert "rare" not in [label.get_text() for label in guarded.plot("balance").axes[0].get_yticklabels()]


def test_nor_does_that_of_a_target_trial():
    people, visits = simulated("therapy", 900).values()
    options = THERAPY | {"visits": visits, "covariates": "x1,rare,marker", "at": 6, "method": "ipcw"}
    result = dr_engine.emulate(people.assign(rare=(people.id < 6) * 1), min_cell=N, **options)
    for name in ("balance", "coefficients"):
        assert "x1" in shown(result.diagnostics[name]) and "rare" not in shown(result.diagnostics[name])


def test_table_one_gives_no_denominator_and_no_sum_of_a_few():
    gappy = PEOPLE.assign(age=PEOPLE.age.mask(PEOPLE.id < 6))
    plain, guarded = (
        curve(gappy, describe="age,doses", min_cell=each).diagnostics["description"].set_index("column")
        for each in (None, N)
    )
    assert Fraction(plain["mean"]["age"]).limit_denominator(SIZE).denominator == SIZE - 6
    # Whatever the number of ages, some whole total gives this mean.
    mean, step = guarded["mean"]["age"], 0.2 * guarded.sd["age"] / np.sqrt(SIZE)
    assert abs(mean - plain["mean"]["age"]) < step and len(str(mean)) <= 4 and step * SIZE > 50
    assert guarded.loc["doses", ["mean", "sd"]].isna().all()


def test_nor_the_few_who_differ_from_the_middle_or_an_outlier():
    odd = PEOPLE.assign(
        score=2 + (PEOPLE.id == 1) - (PEOPLE.id < 1), cost=(PEOPLE.age * 4).mask(PEOPLE.id == 1, 873_400)
    )
    table = curve(odd, describe="score,cost", min_cell=N).diagnostics["description"].set_index("column")
    assert table.loc[["score", "cost"], ["mean", "sd"]].isna().all(axis=None)
    assert table["median"]["cost"] == pytest.approx(odd.cost.median(), abs=5)


def test_failed_replicates_do_not_count_the_events():
    """A coefficient that rests on k events fails in a share exp(-k) of the replicates."""
    plain, guarded = (cox(PEOPLE, model="sheltered", bootstrap=100, min_cell=each) for each in (None, N))
    failed = plain.diagnostics["failed_replicates"].failed.iloc[0]
    assert round(-np.log(failed / 100)) == 2 and "failed_replicates" not in guarded.diagnostics
    assert said(plain, f"{failed} ") and not said(guarded, f"{failed} ")


def test_a_plot_has_the_tables_numbers():
    result = curve(PEOPLE, group="arm", at=[2, 5, 10], censored=[0, 2, 3], min_cell=N)
    line = result.plot().axes[0].lines[1]
    assert list(line.get_ydata()[np.isin(line.get_xdata(), [2, 5, 10])]) == list(cells(result, "survival", group="1"))


def test_no_test_tells_of_a_withheld_cause():
    table = curve(PEOPLE, group="arm", at=6, min_cell=N).table
    assert shown(table, quantity="logrank") == shown(table, quantity="gray") == {"1", "2"}
    result = curve(PEOPLE, group="sheltered", at=6, min_cell=N)
    assert "1" not in shown(result.table, quantity="logrank") and any("withholds a test" in n for n in result.notes)


@pytest.mark.parametrize(("size", "events"), [(143, 71), (143, 129), (5_003, 13)])
def test_a_risk_and_its_interval_fit_several_counts(size, events):
    """With no censoring, the risk is events / size. A checker tries every pair that the rounded counts allow."""

    def rows(size, events, **options):
        counts = pd.DataFrame({"time": [1, 2], "status": [1, 0], "n": [events, size - events]})
        table = curve(counts, weights="n", weight_type="frequency", at=1, **options).table
        return table[table.quantity.isin(["risk", "survival", *COUNTS])].fillna(0).to_numpy().tolist()

    risk, error = next(row[5:7] for row in rows(size, events) if row[1] == "risk")
    assert round(risk * (1 - risk) / error**2) == size
    seen = rows(size, events, min_cell=N)
    near = [(size + a, events + b) for a, b in ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (-1, -1), (-2, 1), (-2, -1))]
    assert any(rows(*pair, min_cell=N) == seen for pair in near if pair[1] != events)
    assert any(rows(*pair, min_cell=N) == seen for pair in near if pair[0] != size)


@pytest.mark.parametrize("about", [140, 1_000, 100_000])
def test_a_search_of_every_pair_of_counts_seldom_singles_one_out(about):
    size, events = map(np.ravel, np.meshgrid(np.arange(about - 5, about + 5), np.arange(N, min(about - 5, 3_000))))
    risk = events / size
    with controlled(N):
        exact = wald(risk, np.sqrt(risk * (1 - risk) / size), 1.96, "risk")
        seen = [*vars(rounded_curve(exact, events, 0.0, is_share=True)).values()][:4]
        alike = pd.Series(events).groupby([*seen, list(map(released, events))])
    is_known = alike.transform("nunique") == 1
    assert is_known[events < 50].mean() < 1 / 3 and is_known[events >= 50].mean() < 0.06


@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.slow) for name in every_analysis()])
def test_every_number_is_rounded_and_stays_near_its_own(name):
    analysis, data, options = every_analysis()[name]
    plain, result = (getattr(dr_engine, analysis)(data, min_cell=each, **options) for each in (None, 5))
    for table in (result.table[~result.table.quantity.isin(["median", "quantile"])], *result.diagnostics.values()):
        numbers = table.select_dtypes("number").drop(columns="time", errors="ignore").to_numpy(float, na_value=np.nan)
        assert [x for x in numbers[np.isfinite(numbers)] if x != float(f"{x:.7g}")] == []
    for figure in map(result.plot, result.plots):
        if "rcs" not in options.get("model", ""):
            drawn = np.concatenate([np.ravel(line.get_ydata()) for axes in figure.axes for line in axes.lines])
            assert [y for y in drawn[np.isfinite(drawn)] if not np.isclose(y, float(f"{y:.6g}"), 1e-12, 0)] == []
    both = result.table.merge(plain.table, on=["method", "quantity", "group", "term", "time"]).query("std_error_x > 0")
    assert len(both) and ((both.estimate_x - both.estimate_y).abs() <= 1.2 * both.std_error_y).all()
    ends = both.dropna(subset=["lower_x", "upper_x"])
    assert ((ends.lower_x <= ends.estimate_x) & (ends.estimate_x <= ends.upper_x)).all()


def test_with_many_events_the_rounding_is_a_fifth_of_an_error_and_contrasts_add_up():
    people = simulated("registry", 20_000)["subjects"]
    plain, result = (curve(people, group="a", at=1825, min_cell=each) for each in (None, N))
    risks, exact = (cells(each, "risk", term="1") for each in (result, plain))
    assert (np.abs(risks - exact) <= 0.2 * cells(plain, "risk", "std_error", term="1")).all()
    assert cells(result, "risk_difference", term="1") == pytest.approx(risks[1] - risks[0])
    assert cells(result, "risk_ratio", term="1") == pytest.approx(risks[1] / risks[0], rel=1e-3)
    assert_same(result, curve(shuffled(people), group="a", at=1825, min_cell=N))


def test_a_pickle_holds_no_data(tmp_path, lung):
    lung = lung.assign(id=lung.index, remark="a private remark")
    visits = lung[["id", "age", "remark"]].assign(at=0).rename(columns={"age": "lab"})
    options = {"covariates": "lab", "visit_time": "at", "period": 100, "at": 300, "method": "ipcw", **LUNG}
    result = estimate(lung, visits=visits, **options)
    predicted = cox(lung, model="age", predict=lung.head(2), at=300, min_cell=N, **LUNG)
    for each in (result, predicted):
        stored = pickle.dumps(each)
        assert b"private" not in stored and pickle.loads(stored).to_json() == each.to_json()
        assert pickle.loads(stored).plot().axes
    with pytest.raises(OptionError, match="give it a file"):
        pickle.loads(pickle.dumps(result)).weights()
    rows = copy.deepcopy(result).weights().count().execute()
    lung.to_parquet(tmp_path / "a.parquet")
    visits.to_parquet(tmp_path / "b.parquet")
    stored = pickle.dumps(estimate(tmp_path / "a.parquet", visits=tmp_path / "b.parquet", **options))
    assert b"private" not in stored and pickle.loads(stored).weights().count().execute() == rows
