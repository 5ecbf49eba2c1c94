"""Hundreds of indicators, and dozens of slow columns, are summed by their structure. That changes no number."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from support import assert_same, cells, command, said, simulated

import dr_engine
from dr_engine.models.design_matrix import sparse_pairs
from dr_engine.models.newton import ESTIMATE_TOLERANCE, Derivatives, Newton


def solved(rows, events):
    """A log-odds for each cell, from 0; and the number of passes."""
    solver, passes = Newton(np.zeros((1, len(rows))), np.ones(len(rows)), ESTIMATE_TOLERANCE), 0
    while not solver.done:
        log_odds, passes = solver.coefficients[0], passes + 1
        chance = 1 / (1 + np.exp(-log_odds))
        likelihood = events @ log_odds - rows @ np.logaddexp(0, log_odds)
        information = np.diag(rows * chance * (1 - chance))
        solver.update(Derivatives(np.array([likelihood]), (events - rows * chance)[None], information[None]))
    return solver, passes


def test_a_level_without_events_takes_few_passes_and_is_still_reported():
    solver, passes = solved(np.array([1_000.0, 500.0]), np.array([100.0, 0.0]))
    # Each plain step divides the expected events by e, so from 250 to 1e-9 would take 26.
    assert passes <= 10 and solver.converged[0] and list(solver.diverging[0]) == [False, True]
    assert solver.coefficients[0, 0] == pytest.approx(np.log(1 / 9), abs=1e-12) and solver.coefficients[0, 1] < -25


@pytest.mark.parametrize("events", [1, 1e-2, 1e-4, 1e-6])
def test_a_rare_event_is_not_leapt_past(events):
    solver, _ = solved(np.array([1_000.0, 1e6]), np.array([100.0, events]))
    assert solver.converged[0] and not solver.diverging.any()
    assert solver.coefficients[0] == pytest.approx(np.log([1 / 9, events / (1e6 - events)]), abs=1e-3)


def test_sparse_pairs_give_the_weighted_products():
    generator = np.random.default_rng(1)
    level, weight = generator.integers(60, size=400), generator.normal(size=(3, 400))
    indicators = np.vstack([level == np.arange(61)[:, None], generator.random(400) < 0.97]) - 0.3
    columns = np.vstack([np.ones(400), generator.normal(size=(2, 400)), indicators])
    expected = np.einsum("ar,br,wr->wab", columns[:, 50:], columns[:, 50:], weight[:, 50:])
    np.testing.assert_allclose(sparse_pairs(columns)[50:].products(weight[:, 50:]), expected, atol=1e-11)
    assert sparse_pairs(np.vstack([np.ones(400), generator.normal(size=(60, 400))])) is None


def with_flags(subjects=1_200, periods=30):
    """Five diagnoses that stay, two labs that move in every period, and 45 hospitals."""
    generator = np.random.default_rng(2)
    rows = pd.DataFrame({"id": np.arange(subjects).repeat(periods), "start": np.tile(np.arange(periods), subjects)})
    for j in range(5):
        rows[f"d{j}"] = (rows.start >= generator.geometric(0.02, subjects)[rows.id] - 4).astype(int)
    rows[["u", "v"]] = generator.normal(size=(len(rows), 2))
    rows["hospital"] = generator.integers(45, size=subjects)[rows.id]
    draw, risk = generator.random(len(rows)), 0.015 * np.exp(0.5 * rows.d0 + 0.3 * rows.u)
    rows = rows.assign(time=rows.start + 1, status=np.select([draw < risk, draw > 1 - risk], [1, 2], 0))
    return rows[(rows.status > 0).groupby(rows.id).cumsum() - (rows.status > 0) == 0]


FLAGS = ["u", "d0", "d1", "d2", "v", "d3", "d4"]


def test_a_model_with_slow_columns_has_the_coefficients_and_errors_of_statsmodels():
    rows = with_flags()
    options = {
        "start": "start",
        "censored": [0, 2],
        "at": 30,
        "time_effect": "linear",
        "method": "tmle",
        "no_check": True,
    }
    found = dr_engine.estimate(rows, covariates=FLAGS, **options).diagnostics["coefficients"]
    found = found[found.model == "event"].set_index("term").loc[FLAGS]
    expected = sm.Logit(rows.status == 1, sm.add_constant(rows[["time", *FLAGS]])).fit(disp=False)
    assert list(found.estimate) == pytest.approx(list(expected.params[FLAGS]), abs=1e-8)
    assert list(found.std_error) == pytest.approx(list(expected.bse[FLAGS]), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"bootstrap": 4}])
def test_runs_pairs_and_shared_columns_equal_the_plain_sums(monkeypatch, more):
    options = {"start": "start", "censored": [0, 2], "at": [15, 30], "covariates": [*FLAGS, "C(hospital)"], "draws": 2}
    quick = dr_engine.estimate(with_flags(), **options, **more)
    for name in (
        "models.pooled.fit._FEWEST_SLOW",
        "models.design_matrix._FEWEST_COLUMNS",
        "models.design_matrix._WIDE",
        "models.starting_values._NARROW",
        "analyses.estimate.forward_simulation._WORTH_GATHERING",
    ):
        monkeypatch.setattr(f"dr_engine.{name}", 10**6)
    influence = "dr_engine.discrete_time.estimators.tmle"
    monkeypatch.setattr(f"{influence}._backwards", dr_engine.discrete_time.estimators.tmle._forwards)
    assert_same(quick, dr_engine.estimate(with_flags(), **options, **more), 1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_wide_cox_model_equals_statsmodels(ties):
    generator = np.random.default_rng(3)
    codes = pd.DataFrame(generator.random((1_500, 45)) < 0.1).astype(float).add_prefix("b")
    data = codes.assign(
        time=np.ceil(generator.exponential(30 / np.exp(codes.b0))), site=generator.integers(2, size=1_500)
    )
    data["status"] = (generator.random(1_500) < 0.7).astype(int)
    result = dr_engine.cox(data, model=" + ".join([*codes, "strata(site)"]), ties=ties)
    expected = sm.PHReg(data.time, codes, data.status, strata=data.site, ties=ties).fit()
    assert "Risk-set sums by exit (in blocks" in result.sql
    assert cells(result, "coefficient") == pytest.approx(expected.params, abs=1e-7)
    assert cells(result, "coefficient", "std_error") == pytest.approx(expected.bse, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("more", [{"weights": "k", "weight_type": "frequency"}, {"bootstrap": 3}])
def test_ate_is_the_same_with_its_risk_sets_from_blocks(monkeypatch, more):
    data = simulated("registry", 1_500)["subjects"]
    options = {"treatment": "a", "covariates": "x1,x2,x3", "at": 365} | more
    in_sql = dr_engine.ate(data.assign(k=1 + data.index % 3), **options)
    monkeypatch.setattr("dr_engine.models.cox.cox_fitting._FEWEST_COLUMNS", 1)
    in_blocks = dr_engine.ate(data.assign(k=1 + data.index % 3), **options)
    assert "by exit (in blocks" in in_blocks.sql and "by exit (in blocks" not in in_sql.sql
    assert_same(in_blocks, in_sql, 1e-7)


@pytest.mark.slow
def test_a_slow_simulation_is_announced_first_and_the_remedy_avoids_it(tmp_path, monkeypatch):
    with_flags(300).to_parquet(file := tmp_path / "rows.parquet")
    words = ["estimate", file, "--start", "start", "--censored", "0,2", "--at", 30, "--covariates", ",".join(FLAGS)]
    assert "take a while" not in command(*words, "--draws", 2).stderr
    monkeypatch.setattr("dr_engine.analyses.estimate.analysis._SLOW_CELLS", 1_000)
    first = command(*words, "--draws", 2).stderr.splitlines()[0]
    assert first.startswith("This will take a while. Most of the work is modelling and simulating 7 ")
    followed = command(*words, *re.search(r"--method \S+", first)[0].split(), "--show-sql")
    assert "(tmle)" in followed.stdout and not re.search("take a while|Simulate forward", followed.stderr)


def test_few_clusters_need_no_second_simulation(monkeypatch):
    options = {"start": "start", "censored": [0, 2], "at": 20, "covariates": "u,d0", "cluster": "hospital"}
    options |= {"method": "aipcw", "draws": 2, "group": "arm", "no_check": True}
    rows = with_flags(400).assign(arm=lambda table: table.id % 2)
    once = dr_engine.estimate(rows, **options)
    monkeypatch.setattr("dr_engine.discrete_time.risks._MOST_CLUSTER_SUMS", 0)
    twice = dr_engine.estimate(rows, **options)
    assert "Influence values" in twice.sql and "Influence values" not in once.sql and not said(once, "fail")
    assert_same(once, twice)


@pytest.mark.parametrize("share", [0.5, 0.9, 0.999])
def test_the_cap_is_the_quantile_of_the_exported_weights_and_they_give_the_counts(share):
    options = {"start": "start", "censored": [0, 2], "at": 20, "covariates": "u,d0", "method": "ipcw", "no_check": True}
    free = dr_engine.estimate(with_flags(400), **options).weights().to_pyarrow().to_pandas()
    cap = np.quantile(free.censoring_weight, share)
    found = dr_engine.estimate(with_flags(400), truncate_weights=share, **options)
    weight = free.censoring_weight.clip(upper=cap)
    hazard = (weight * free.event).groupby(free.period).sum() / weight.groupby(free.period).sum()
    assert cells(found, "risk") == pytest.approx([1 - (1 - hazard).prod()], abs=1e-12)
    assert found.diagnostics["weights"].maximum.max() == pytest.approx(cap, rel=1e-12)
