import numpy as np
import pytest

from dr_engine.discrete_time.checks.heavy_weights import _implied_error
from dr_engine.models.pooled.weights import Counts, RiskSets


def test_without_censoring_the_implied_error_is_binomial_on_the_effective_size():
    """Of 100 with weights of mean 2 and mean square 16, so an effective 25, 10 and then 20 have the event."""
    at_risk, event, competing = np.array([[[100, 60]], [[10, 20]], [[30, 5]]], float)
    weighted, unused = Counts(2 * at_risk, 2 * event, 2 * competing), np.zeros(2)
    plain = Counts(at_risk, event, competing)
    counts = RiskSets(plain, weighted, plain, unused, 16 * at_risk[0], *[unused] * 5)
    assert _implied_error(counts) == pytest.approx(np.sqrt([0.1 * 0.9 / 25, 0.3 * 0.7 / 25]))
