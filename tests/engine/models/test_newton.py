"""Newton's method leaves out a last pass only where that could change nothing, and knows a flat column."""

import numpy as np
import pytest
from support import every_analysis

import dr_engine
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
    solver = Newton(np.array([[start]]), np.ones(1), REPLICATE_TOLERANCE, skip_last_pass=True)
    while not solver.done:
        p = 1 / (1 + np.exp(-solver.coefficients[0]))
        likelihood = events * np.log(p) + (rows - events) * np.log(1 - p)
        solver.update(Derivatives(likelihood, (events - rows * p)[None], (rows * p * (1 - p))[None, None]))
    assert solver.coefficients[0, 0] == pytest.approx(np.log(1 / 9), abs=1e-5 / np.sqrt(rows * 0.1 * 0.9))


def test_a_wide_column_does_not_pass_for_separation_in_cox_replicates(lung):
    """A spline's terms range over many standard errors, so a last step of 0.03 of them would look like divergence."""
    result = dr_engine.cox(lung, cause=2, censored=1, model="rcs(age,5)+sex", bootstrap=200)
    assert np.isfinite(result.table.query("quantity == 'coefficient'")[["std_error", "lower", "upper"]]).all(axis=None)


def test_a_separated_model_reports_no_standard_error_of_zero():
    _, data, options = every_analysis()["estimate"]
    result = dr_engine.estimate(data, **options | {"at": 1825})
    assert any("separation" in remark for remark in (*result.warnings, *result.notes))
    assert not (result.diagnostics["coefficients"].std_error == 0).any()


def test_an_outlier_does_not_pass_for_separation_in_the_replicates_that_lack_it(lung):
    middle = (lung.time - 300).abs().idxmin()
    data = lung.assign(age=lung.age.mask(lung.index == middle, 99_999))
    result = dr_engine.cox(data, cause=2, censored=1, model="age+sex", bootstrap=200)
    assert np.isfinite(result.table.query("quantity == 'coefficient'")[["std_error", "lower", "upper"]]).all(axis=None)
