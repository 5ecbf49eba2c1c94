"""The warning of what a period's length costs must track the error."""

import re

import numpy as np
import pandas as pd
import pytest
from support import cells, said, simulated

from dr_engine import emulate, estimate


def cost(result):
    """Points by which the risk is said to be too low."""
    ((way, points),) = re.findall(r"too (low|high) by about ([\d.]+) points", " ".join(result.warnings))
    return float(points) * (1 if way == "low" else -1)


@pytest.fixture
def halfway():
    """Of 4,000, 800 are censored a quarter of the way through the one period, and 400 have the event."""
    return pd.DataFrame(
        {"time": np.repeat([0.25, 0.5, 2], [800, 400, 2800]), "status": np.repeat([0, 1, 0], [800, 400, 2800])}
    )


@pytest.mark.parametrize("method", ["km", "aipcw", "tmle"])
def test_the_cost_by_hand(halfway, method):
    """0.2 of the cohort miss 0.75 of a hazard of 0.1. If they leave first, they miss 0.25 at a hazard of 0.125."""
    assert cost(estimate(halfway, at=1, method=method)) == pytest.approx(100 * 0.2 * 0.75 * 0.1)
    first = estimate(halfway, at=1, method=method, censoring_first=True)
    assert cost(first) == pytest.approx(-100 * 0.2 * 0.25 * 0.125, abs=0.01)


def test_emulate_has_the_same_warning(halfway):
    result = emulate(halfway.assign(drug=halfway.index % 2), treatment="drug", at=1, strategy="any: true")
    assert cost(result) == pytest.approx(1.5)


def test_exits_at_the_ends_of_periods_cost_nothing(halfway):
    assert not said(estimate(halfway, at=1, period=0.25), "too long")


@pytest.mark.slow
def test_the_cost_is_the_bias_and_the_advised_period_mends_it():
    """The same cohort in periods of 5 days has nearly none of the bias, and shares its sampling error."""
    data = simulated("crossover", 20_000)
    options = {"visits": data["visits"], "visit_time": "day", "censored": [0, 2], "where": "arm == 0", "at": 360}
    options |= {"covariates": "progressed", "method": "tmle"}
    long, short = (estimate(data["subjects"], period=period, **options) for period in (60, 5))
    bias = 100 * (cells(short, "risk") - cells(long, "risk")).item()
    assert cost(long) == pytest.approx(bias, rel=0.25) and bias > 2
    advised = re.search(r"Use `period=([\d.]*\d)", " ".join(long.warnings))[1]
    assert not said(estimate(data["subjects"], period=float(advised), **options), "too long")
