"""Newton's method leaves out a last pass over the data only where that pass could change nothing."""

import numpy as np
import pytest

from dr_engine.models.newton import ESTIMATE_TOLERANCE, REPLICATE_TOLERANCE, Derivatives, Newton


def mean_from(start, information=3.0):
    """One step of least squares for the mean of 1, 2 and 6."""
    solver = Newton(np.array([[start]]), np.ones(1), ESTIMATE_TOLERANCE, linear=True)
    residuals = np.array([1, 2, 6]) - start
    squares, score = np.array([residuals @ residuals]), np.array([[residuals.sum()]])
    solver.update(Derivatives(-squares, score, np.array([[[information]]])))
    return solver, solver.finish_least_squares(np.arange(1), squares, score)


def test_a_short_step_of_least_squares_gives_its_own_residuals():
    solver, squares = mean_from(2.5)
    assert solver.done and solver.converged[0] and solver.coefficients[0, 0] == pytest.approx(3)
    assert squares == pytest.approx([2**2 + 1**2 + 3**2])


def test_a_long_step_of_least_squares_is_confirmed():
    assert not mean_from(1e9)[0].done


def test_sums_that_overflow_do_not_converge():
    assert not mean_from(2.5, np.inf)[0].converged[0]


@pytest.mark.parametrize("start", np.linspace(-4, 0, 9))
def test_a_replicate_ends_within_a_hundred_thousandth_of_a_standard_error(start):
    events, rows = 100, 1_000
    solver = Newton(np.array([[start]]), np.ones(1), REPLICATE_TOLERANCE)
    while not solver.done:
        p = 1 / (1 + np.exp(-solver.coefficients[0]))
        likelihood = events * np.log(p) + (rows - events) * np.log(1 - p)
        solver.update(Derivatives(likelihood, (events - rows * p)[None], (rows * p * (1 - p))[None, None]))
    assert solver.coefficients[0, 0] == pytest.approx(np.log(1 / 9), abs=1e-5 / np.sqrt(rows * 0.1 * 0.9))
