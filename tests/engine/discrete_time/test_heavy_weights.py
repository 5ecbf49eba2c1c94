"""The wider variance under heavy weights."""

import numpy as np
import pytest
from support import THERAPY, cells, fixture

from dr_engine import emulate
from dr_engine.discrete_time.estimators.widening import SquaredWeights, variance_gain
from dr_engine.models.pooled.risk_sets import Counts, RiskSets


def one_period(heavy):
    """100 subjects of weight 1, of whom 20 have the event, and one of weight `heavy` who has none."""
    plain = Counts(*np.array([101, 20, 0.0])[:, None, None])
    weighted, squares = Counts(*np.array([100 + heavy, 20, 0.0])[:, None, None]), np.array([100.0 + heavy**2])
    counts = RiskSets(plain, weighted, plain, None, squares, plain.at_risk[0], *[None] * 4)
    return counts, SquaredWeights(squares, 0.2 * squares, np.array([20.0]))


@pytest.mark.parametrize(("modelled", "excess"), [(True, (2020 - 20) / 200**2), (False, (1010 - 20) / 200**2)])
def test_the_gain_by_hand(modelled, excess):
    """With a weight of 100, a = 1/200 and the squares add up to 10,100. The hazard is 0.2, or weighted 0.1."""
    gain = variance_gain(*one_period(100), np.array([1]), np.array([0.004]), modelled=modelled)
    assert gain == pytest.approx([(excess - 0.002) / 2])


def test_even_weights_gain_nothing():
    """With a weight of 10 the effective size is 110^2/200 = 60 of 101, though the excess is 20/110^2."""
    assert variance_gain(*one_period(10), np.array([1]), np.array([1e-6]), modelled=True) == 0


def test_a_band_is_widened_with_its_interval():
    options = THERAPY | {"visits": fixture("therapy_visits"), "at": [6, 12], "time_effect": "linear", "grace": 3}
    result = emulate(fixture("therapy_subjects"), **options, bands=True)
    for quantity in ("risk", "risk_difference"):
        assert cells(result, f"{quantity}_band", "std_error") == pytest.approx(cells(result, quantity, "std_error"))
