"""baseline(x) and total(x), against columns that are worked out beforehand, and against a known truth."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from support import THERAPY, assert_same, cells, fixture, simulated

from dr_engine import FormulaError, cox, emulate, estimate
from dr_engine.studies.study import FollowUp, expit

PEOPLE, VISITS = simulated("therapy", 800).values()
_BY_ID = VISITS.assign(raised=VISITS.marker > 0).groupby("id")
WORKED = VISITS.assign(
    first=_BY_ID.marker.transform("first"),
    so_far=_BY_ID.raised.cumsum() - (VISITS.marker > 0),
    doses=_BY_ID.drug.cumsum() - VISITS.drug,
    first_drug=_BY_ID.drug.transform("first"),
)
OPTIONS = {"visit_time": "at", "at": 6, "time_effect": "linear"}


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("marker,baseline(marker),total(marker > 0),lag(total(drug))", "marker,first,so_far,lag(doses)"),
        pytest.param(
            "rcs(baseline(marker), 3),C(total(drug) > 2),total(x1)",
            "rcs(first, 3),C(doses > 2),I(x1 * (period - 1))",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_in_estimate_they_are_those_columns(terms, columns):
    options = OPTIONS | {"method": "ipcw,ice,tmle", "bootstrap": 3}
    one, other = (
        estimate(PEOPLE, visits=VISITS, covariates=terms, **options),
        estimate(PEOPLE, visits=WORKED, covariates=columns, **options),
    )
    assert_same(one, other, 1e-6)


@pytest.mark.slow
def test_in_strategies_they_are_those_conditions():
    options = THERAPY | OPTIONS | {"visits": WORKED, "covariates": "marker"}
    one = [
        "course: drug == (total(drug) < 2)",
        "as begun: drug == baseline(drug)",
        "by marker: drug == (baseline(marker) > 0)",
    ]
    other = [
        "course: drug == (period <= 2)",
        "as begun: period == 1 | drug == first_drug",
        "by marker: drug == (first > 0)",
    ]
    assert_same(emulate(PEOPLE, **options, strategy=one), emulate(PEOPLE, **options, strategy=other), 1e-7)


def _next_flare(flare, so_far):
    return expit(-1 + 1.5 * flare - 0.3 * so_far)


def _hazard(flare, first, so_far):
    return expit(-3 + 0.4 * flare + 0.7 * first + 0.6 * so_far)


@pytest.mark.slow
def test_the_simulation_carries_a_baseline_value_and_a_growing_total():
    """The truth sums over the 16 courses of a flare in four periods. Censoring follows the total, and has no model."""
    generator, count = np.random.default_rng(3), 60_000
    follow, so_far = FollowUp(generator, np.arange(count), 4), np.zeros(count)
    first = flare = 1 * (generator.random(count) < 0.4)
    for period in range(1, 5):
        follow.measure(period - 1, flare=flare)
        follow.end(period, 1, _hazard(flare, first, so_far))
        follow.end(period, 0, expit(-2.5 + flare + 0.7 * so_far))
        so_far = so_far + flare
        flare = 1 * (generator.random(count) < _next_flare(flare, so_far))
    truth = 1.0
    for course in product((0, 1), repeat=4):
        flares, totals = np.array(course), np.cumsum([0, *course[:-1]])
        chances = np.append(0.4, _next_flare(flares[:-1], totals[1:]))
        truth -= np.where(flares, chances, 1 - chances).prod() * (1 - _hazard(flares, flares[0], totals)).prod()
    people, visits = follow.tables().values()
    models = {
        "event_model": "flare + baseline(flare) + total(flare)",
        "covariate_model": "flare ~ lag(flare) + total(flare)",
    }
    result = estimate(people, visits=visits, visit_time="at", at=4, censoring_model="1", **models)
    assert cells(result, "risk", method="km") < truth - 0.03
    for method in ("gformula", "aipcw", "tmle"):
        assert cells(result, "risk", method=method) == pytest.approx(truth, abs=0.007)


def test_a_column_that_is_used_at_baseline_alone_is_not_simulated():
    result = estimate(PEOPLE, visits=VISITS, covariates="baseline(marker)", **OPTIONS)
    assert_same(result, estimate(PEOPLE, visits=WORKED, covariates="first", **OPTIONS), 1e-7)
    assert "covariate_means" not in result.diagnostics


@pytest.mark.slow
def test_late_leavers_have_their_totals():
    """A total of a constant is a function of the period, in the extra row of a late leaver too."""
    options = {"visits": fixture("referral_visits"), "visit_time": "day", "period": 60, "at": 360, "draws": 5}
    people = fixture("referral_subjects")
    one, other = (
        estimate(people, covariates=f"lab,total(lab),{term}", **options) for term in ("total(x)", "I(x * (period - 1))")
    )
    assert_same(one, other, 1e-6)
    assert any("leave late" in note for note in one.notes)


def test_where_they_cannot_stand():
    with pytest.raises(FormulaError, match=r"total\(\) counts periods"):
        cox(pd.DataFrame({"time": [1], "status": [1], "x": [1]}), model="total(x)")
    with pytest.raises(FormulaError, match=r"baseline\(\) takes columns"):
        estimate(PEOPLE, visits=VISITS, covariates="baseline(total(marker))", **OPTIONS)
    with pytest.raises(FormulaError, match="which the treatment model predicts"):
        emulate(PEOPLE, **THERAPY | OPTIONS | {"visits": VISITS, "covariates": "baseline(drug)"})
