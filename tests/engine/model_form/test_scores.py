"""Score tests, against statsmodels' own."""

import numpy as np
import pytest
from statsmodels.genmod.families import Binomial
from statsmodels.genmod.generalized_linear_model import GLM

from dr_engine.model_form import scores
from dr_engine.model_form.scores import ModelRows, chi_square, score_sums, variance_of
from dr_engine.sql.execution.blocks import add

GENERATOR = np.random.default_rng(4)
X = GENERATOR.normal(size=600)
Y = 1.0 * (GENERATOR.random(600) < 1 / (1 + np.exp(1 - X - 0.4 * X**2)))
DESIGN = np.array([np.ones(600), X])
FIT = GLM(Y, DESIGN.T, Binomial()).fit()
COLUMNS = {"x": X, "square": X**2, "cube": X**3, "twice": 2 * X + 1}


def summed(runs=(), bins=()):
    """In two blocks."""

    def block(rows):
        chance = FIT.mu[rows]
        own = ModelRows(
            DESIGN[:, rows], Y[rows] - chance, chance * (1 - chance), np.ones(2), lambda x: COLUMNS[x][rows]
        )
        return score_sums(own, runs, bins)

    with np.errstate(all="ignore"):
        return scores.Tests(add(block(np.s_[:250]), block(np.s_[250:])))


def peer(*columns):
    return FIT.score_test(exog_extra=np.column_stack(columns), observed=False)[0].item()


def test_columns_alone_together_and_aliased():
    run = summed([["square", "twice", "cube"]]).of_run(0)
    assert chi_square(run.standardised([0])) == pytest.approx((peer(X**2), 1))
    assert chi_square(run.standardised([0, 1, 2])) == pytest.approx((peer(X**2, X**3), 2))
    run.enter([0])
    assert chi_square(run.standardised([0, 2])) == pytest.approx((peer(X**2, X**3) - peer(X**2), 1))


def test_thresholds_and_bins():
    cuts = np.sort(X)[[100, 300, 500]]
    tests = summed(bins=[("x", cuts)])
    assert tests.of_bins(0, above=True) == pytest.approx([peer(1.0 * (cut < X)) for cut in cuts])
    assert tests.of_bins(0, above=False)[1] == pytest.approx(peer(1.0 * ((cuts[0] < X) & (cuts[1] >= X))))


def test_two_events_in_a_rare_code_are_no_discovery():
    """Ten have a risk of 1%. The model's variance alone gives 1.9^2 / 0.099 = 36; ours is 3.61 / (0.066 + 0.654)."""
    residual = np.array([1, 1, *[0] * 8]) - 0.01
    assert residual.sum() ** 2 / variance_of(residual, np.full(10, 0.0099)).sum() == pytest.approx(5.0, abs=0.05)
