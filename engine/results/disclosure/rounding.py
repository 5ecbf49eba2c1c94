"""--min-cell for digits. With all of them, a risk and its standard error give back the counts that were rounded.

A number that rests on m events moves by about its standard error / sqrt(m) for each one. It is rounded to a step of
twice that, and of at least a fifth of the standard error, so that in a large cohort the step spans many events.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from dr_engine.conventions.disclosure import min_cell
from dr_engine.inference.intervals import Estimate

_EVENTS_IN_A_STEP, _SHARE_OF_ERROR, _FINEST_SHARE, _LEAST_P = 2, 0.2, 0.02, 1e-4
_NOISE = 1e-9  # engines differ in the last digits, which must not choose the step


def significant(values: Any, digits: Any = 12, how: Any = np.round) -> np.ndarray:
    """Also clears the floating-point dust that a multiple of a step has."""
    values = np.asarray(values, float)
    is_usual = np.isfinite(values) & (np.abs(values) > 1e-290)
    power = np.floor(np.log10(np.abs(np.where(is_usual, values, 1))) + _NOISE) + 1 - digits
    whole = how(np.round(values / 10.0**power, 9))
    return np.where(is_usual, np.where(power < 0, whole / 10.0**-power, whole * 10.0**power), values) + 0.0


def to_step(values: Any, step: Any, how: Any = np.round) -> np.ndarray:
    """A step of 0 is that of a number which nobody moves."""
    values, step = np.asarray(values, float), np.asarray(step, float)
    return significant(np.where(step == 0, values, how(np.round(values / step, 9)) * step))


def _events(behind: Any) -> np.ndarray:
    return np.maximum(np.asarray(behind, float), min_cell())


def _share(behind: Any) -> np.ndarray:
    """By the rounded count, or the step itself would tell the true one."""
    return np.maximum(_EVENTS_IN_A_STEP / (np.round(_events(behind) / min_cell()) * min_cell()), _FINEST_SHARE)


def step_of(error: Any, behind: Any, made: Any = 0.0) -> np.ndarray:
    """`made` is the part of the number that the events have added up to, such as a risk. It stands in for a missing
    standard error, and bounds the step near a risk of 1, where that vanishes.
    """
    events, made = _events(behind), np.abs(made)
    error = np.where(np.isfinite(error), error, made / np.sqrt(events))
    each = np.maximum(error / np.sqrt(events), made / events)
    return significant(np.maximum(_EVENTS_IN_A_STEP * each, _SHARE_OF_ERROR * error), 1, np.ceil)


def spread(values: Any, behind: Any, how: Any = np.round) -> np.ndarray:
    """For a standard error or a standard deviation, of which one event makes 1/(2m)."""
    return to_step(values, significant(np.nan_to_num(np.abs(values) * _share(behind), posinf=0), 1, np.ceil), how)


def around(exact: Estimate, value: Any, behind: Any, scale: Any = 1.0, *, is_derived: bool = False) -> Estimate:
    """With this rounded `value`, and the standard error times `scale`.

    Limits that were rounded by themselves would each narrow the value down again. So they keep their distance from it
    in standard errors, rounded up.
    """
    error = spread(exact.std_error * scale, behind, np.ceil)

    # A contrast of two rounded numbers can move by more than its own error allows for.
    moved = np.abs(value - exact.value)
    allowance = np.where(moved > exact.std_error / 2, significant(moved, 1, np.ceil), 0.0) * is_derived

    def arm(length: np.ndarray) -> np.ndarray:
        in_errors = to_step(length / exact.std_error, significant(_share(behind), 1, np.ceil), np.ceil)
        return allowance + np.where(
            error > 0, significant(in_errors * error, 3, np.ceil), spread(length, behind, np.ceil)
        )

    lower = _beside(significant(value - arm(np.subtract(exact.value, exact.lower))), exact.lower)
    upper = _beside(significant(value + arm(np.subtract(exact.upper, exact.value))), exact.upper)
    return Estimate(value, error, lower, upper, significant(np.maximum(exact.p_value, _LEAST_P), 1, np.ceil))


def _beside(shown: np.ndarray, exact: Any) -> np.ndarray:
    """On the same side of 0 and of 1, so that a risk stays possible, and an interval that held the null still does."""
    for mark in (0.0, 1.0):
        shown = np.where(exact >= mark, np.maximum(shown, mark), shown)
        shown = np.where(exact <= mark, np.minimum(shown, mark), shown)
    return shown


def rounded(exact: Estimate, behind: Any) -> Estimate:
    made = np.where(np.isfinite(exact.std_error), 0.0, exact.value)
    return around(exact, to_step(exact.value, step_of(exact.std_error, behind, made)), behind)


def rounded_curve(exact: Estimate, behind: Any, start: Any, *, is_share: bool) -> Estimate:
    """What the events have made of it since its `start` is rounded, so a curve and its complement agree.

    The variance follows that closely, and so is brought into line with the rounded value.
    """
    made = exact.value - start
    step = step_of(exact.std_error, behind, made)
    shown = to_step(made, step)
    if is_share:  # a survival of 0 would say that everybody had the event
        shown = np.where((np.abs(shown) >= 1) & (np.abs(made) < 1), shown - np.sign(made) * step, shown)
    value = _beside(significant(start + shown), exact.value)
    before, after = np.abs(made), np.abs(value - start)
    variance = after / before
    if is_share:  # and near 1 it rests on those who are left
        variance = variance * np.maximum(1 - after, step / 2) / (1 - before)
        behind = behind * np.fmin(1, (1 - before) / before)
    return around(exact, value, behind, np.where((variance > 0) & np.isfinite(variance), np.sqrt(np.abs(variance)), 1))


def rounded_ratio(exact: Estimate, behind: Any, value: Any = None) -> Estimate:
    """On the log scale, as its coefficient is; unless its `value` comes of two rounded numbers."""
    error = np.asarray(exact.std_error / exact.value)
    step = step_of(np.where(np.isfinite(error), error, np.sqrt(2 / _events(behind))), behind)
    logs = Estimate(np.log(exact.value), error, np.log(exact.lower), np.log(exact.upper), exact.p_value)
    rounded_log = around(
        logs, to_step(logs.value, step) if value is None else np.log(value), behind, is_derived=value is not None
    )
    digits = np.clip(np.nan_to_num(np.ceil(-np.log10(step)) + 1, nan=3), 3, 12)
    ends = {name: significant(np.exp(getattr(rounded_log, name)), digits) for name in ("value", "lower", "upper")}
    return replace(rounded_log, std_error=significant(ends["value"] * rounded_log.std_error, 3), **ends)


def rounded_chi_square(exact: Estimate, behind: Any) -> Estimate:
    """As the square of a statistic whose standard error is 1."""
    return around(exact, to_step(exact.value, step_of(2 * np.sqrt(np.maximum(exact.value, 1)), behind)), behind)
