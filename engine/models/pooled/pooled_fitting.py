"""Fitting every pooled model in every group, for the estimate or for a batch of bootstrap replicates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from dr_engine.conventions import limits
from dr_engine.conventions.errors import OptionError
from dr_engine.conventions.schedule import FIT
from dr_engine.inference.product_limit import ratio
from dr_engine.models.newton import ESTIMATE_TOLERANCE, REPLICATE_TOLERANCE, Derivatives, Newton
from dr_engine.models.pooled.fit import Fit, stacked, with_designs
from dr_engine.models.pooled.likelihood import newton_sums, period_totals
from dr_engine.models.pooled.model import Model, TimeEffect, inputs_of, models_of, totals_of
from dr_engine.models.pooled.panel import Panel
from dr_engine.models.starting_values import fit_patterns
from dr_engine.sql.execution.blocks import Summable
from dr_engine.sql.execution.executor import Executor
from dr_engine.sql.formulas.dialects import NUMPY, stored_key
from dr_engine.sql.formulas.expressions import Expression, Period
from dr_engine.sql.formulas.splines import KNOT_QUANTILES, spline_basis
from dr_engine.sql.patterns import patterns
from dr_engine.sql.person_periods import Grid
from dr_engine.sql.units import Units

_MOST_STEPS_BY_DEFAULT = 12
_USUAL_PASSES = 6
Key = tuple[int, str]  # group, model name


def time_effect(kind: str | None, knots: Sequence[float], grid: Grid) -> TimeEffect:
    """From --time-effect and --knots."""
    kind = kind or ("spline" if knots or grid.periods > _MOST_STEPS_BY_DEFAULT else "step")
    if kind == "step" and grid.periods > limits.DESIGN_COLUMNS:
        raise OptionError(
            f"--time-effect step needs a column per period, past the limit of {limits.DESIGN_COLUMNS:,}. "
            "Use spline, or a longer --period."
        )
    return TimeEffect(kind, [knot / grid.length for knot in knots])


@dataclass(frozen=True)
class Fitted:
    """`totals` are each model's `period_totals`."""

    fits: dict[Key, Fit]
    solvers: dict[Key, Newton]
    totals: dict[Key, np.ndarray]

    def of_group(self, group: int) -> dict[str, Fit]:
        return {name: fit for (g, name), fit in self.fits.items() if g == group}

    @property
    def numbers_held(self) -> int:
        """By the largest array of one replicate's fit."""
        return max(
            (max(fit.time.shape[0], fit.coefficients.size) * fit.coefficients.size for fit in self.fits.values()),
            default=1,
        )

    def where_converged(self, group: int, models: Sequence[Model], curves: np.ndarray) -> np.ndarray:
        """`curves` (replicates, periods), with NaN where one of these models did not converge."""
        for model in models_of(group, models):
            curves = np.where(self.solvers[group, model.name].converged[:, None], curves, np.nan)
        return curves


def fit_estimate(executor: Executor, units: Units, blocks: Summable, models: Sequence[Model]) -> Fitted:
    """statsmodels fits the distinct patterns, and Newton steps on all the data finish."""
    if not models:
        return Fitted({}, {}, {})
    distinct = patterns(executor, units, inputs_of(models), totals_of(models))
    totals = blocks.reduce("Count each model's rows", partial(_totals, models=models, replicates=1))
    fits, solvers = {}, {}
    for group, table in distinct.groupby("group"):
        for model in models_of(int(group), models):
            key = (int(group), model.name)
            fits[key], extent = _first_fit(model, int(group), table, totals[key])
            solvers[key] = Newton(fits[key].coefficients, extent, ESTIMATE_TOLERANCE, linear=model.linear)
    return _finish(blocks, fits, solvers, totals, 1, partial(executor.journal.progress, FIT))


def fit_replicates(blocks: Summable, estimate: Fitted, models: Sequence[Model], count: int) -> Fitted:
    """Replicates keep the estimate's knots, and start from its coefficients."""
    totals = blocks.reduce("Count each replicate's rows", partial(_totals, models=models, replicates=count))
    fits, solvers = {}, {}
    for key, fit in estimate.fits.items():
        fits[key] = replace(fit[np.zeros(count, int)], certain=_certain(fit.model, totals[key]))
        extent = np.ones(fit.coefficients.shape[1])
        solvers[key] = Newton(
            fits[key].coefficients, extent, REPLICATE_TOLERANCE, linear=fit.model.linear, skip_last_pass=True
        )
    return _finish(blocks, fits, solvers, totals, count)


def _totals(panel: Panel, models: Sequence[Model], replicates: int) -> dict[Key, np.ndarray]:
    multiplicity = panel.multiplicity(replicates)
    return {
        (panel.group, model.name): period_totals(panel, model, multiplicity) for model in models_of(panel.group, models)
    }


def _sums(
    panel: Panel, trials: dict[Key, tuple[Fit, np.ndarray]], replicates: int
) -> dict[Key, tuple[np.ndarray, ...]]:
    multiplicity, sums = panel.multiplicity(replicates), {}
    known: dict[object, np.ndarray] = {}  # the information of linear models, by all that it depends on
    for fit, design in with_designs(panel, (fit for key, (fit, _) in trials.items() if key[0] == panel.group)):
        key, model = (panel.group, fit.model.name), fit.model
        active = trials[key][1]
        rows = model.first, model.last, model.unless, active.tobytes()
        kind = (*rows, *model.columns, fit.centres.tobytes(), fit.time.tobytes()) if model.linear else key
        sums[key] = newton_sums(panel, fit, design, multiplicity[active], known.get(kind))
        known[kind] = sums[key][2]
    return sums


def _finish(
    blocks: Summable,
    fits: dict[Key, Fit],
    solvers: dict[Key, Newton],
    totals: dict[Key, np.ndarray],
    replicates: int,
    tell: Callable[[int, int], None] | None = None,
) -> Fitted:
    """Newton steps on full-data sums. One pass over the data serves every unfinished model.

    After each, it can `tell` how many steps have been taken, and how many there will probably be.
    """
    passes = steps = 0
    fits = {key: replace(fit, coefficients=solvers[key].coefficients) for key, fit in fits.items()}
    while trials := {key: (fits[key][s.active], s.active) for key, s in solvers.items() if not s.done}:
        sums = blocks.reduce("Fit the pooled models", partial(_sums, trials=trials, replicates=replicates))
        for key, (likelihood, score, information) in sums.items():
            solver, active = solvers[key], trials[key][1]
            solver.update(Derivatives(likelihood.sum(1), score, information))
            if fits[key].model.linear:
                effect = fits[key].model.effect
                rank = (~solver.aliased[active]).sum(1, keepdims=True)
                squares = -likelihood
                if effect.kind != "step":  # one SD serves every period, and the step tells what it leaves of their sum
                    squares = solver.finish_least_squares(active, squares.sum(1), score)[:, None]
                fits[key].deviation[active] = _residual_deviation(squares, totals[key][:, active], rank, effect)
        passes, steps = passes + 1, steps + len(trials)
        if tell:
            tell(steps, steps + sum(not each.done for each in solvers.values()) * max(1, _USUAL_PASSES - passes))
    return Fitted(fits, solvers, totals)


def _residual_deviation(squares: np.ndarray, totals: np.ndarray, rank: np.ndarray, effect: TimeEffect) -> np.ndarray:
    rows, count = totals[0], totals[2].sum(1, keepdims=True)
    if effect.kind != "step":
        rows = rows.sum(1, keepdims=True)
    return np.sqrt(ratio(squares, rows) * ratio(count, count - rank))


def _certain(model: Model, totals: np.ndarray) -> np.ndarray:
    """A hazard with no outcome is exactly 0, and one with nothing else exactly 1: by period under `step`."""
    if model.linear:
        return np.zeros(totals.shape[1:])
    rows, outcomes, _ = totals if model.effect.kind == "step" else totals.sum(2, keepdims=True)
    certain = np.where(outcomes == 0, -np.inf, np.where(outcomes >= rows * (1 - 1e-13), np.inf, 0.0))
    return np.broadcast_to(certain, totals.shape[1:]).copy()


def _time_design(model: Model, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The implicit time effect, then the formula's own functions of the period."""
    period, effect = np.arange(1.0, len(rows) + 1), model.effect

    def leaf(part: Expression) -> np.ndarray | None:
        return np.maximum(period - part.lag, 1) if isinstance(part, Period) else None

    if effect.kind == "step":
        columns, names = list(np.eye(len(rows))), [f"period[{k:.0f}]" for k in period]
    elif effect.kind == "none":
        columns, names = [np.ones(len(rows))], ["(intercept)"]
    else:
        knots = effect.knots or _default_knots(rows)
        basis = spline_basis(Period(), knots) if effect.kind == "spline" and len(knots) > 2 else [Period()]
        columns = [np.ones(len(rows)), *(NUMPY.evaluate(each, leaf) for each in basis)]
        names = ["(intercept)", "period", *(f"period spline[{j}]" for j in range(2, len(basis) + 1))]
    columns += list(stacked(model.timed, leaf, period.shape))
    return np.array(columns).T, names + [column.name for column in model.timed]


def _default_knots(rows: np.ndarray) -> list[float]:
    """Quantiles of the period over the model's rows, interpolated as R and NumPy do."""
    position = KNOT_QUANTILES[4] * (rows.sum() - 1)
    below, above = (np.searchsorted(np.cumsum(rows), f(position), side="right") + 1 for f in (np.floor, np.ceil))
    return sorted(set(below + (position % 1) * (above - below)))


def _first_fit(model: Model, group: int, table: pd.DataFrame, totals: np.ndarray) -> tuple[Fit, np.ndarray]:
    """The start, from statsmodels on the group's patterns; and the extent of each design column."""
    period = table.period.to_numpy()

    def leaf(part: Expression) -> np.ndarray | None:
        if isinstance(part, Period):
            return np.maximum(period - part.lag, 1.0)
        return table[key].to_numpy() if (key := stored_key(part)) else None

    time, names = _time_design(model, totals[2, 0])
    certain = _certain(model, totals)
    columns = stacked(model.columns, leaf, period.shape).T
    centres = columns.mean(0)
    design = np.hstack([time[period - 1], columns - centres])
    rows, outcome = model.rows_and_outcome(group, period, table.exit_type.to_numpy(), leaf)
    rows &= certain[0, period - 1] == 0
    start = fit_patterns(design[rows], outcome[rows], table.rows.to_numpy()[rows], len(names), linear=model.linear)
    if start is None:
        start = np.zeros(design.shape[1])
        if not model.linear:  # the crude log-odds, by period or overall
            counted, outcomes, _ = totals[:, 0] if model.effect.kind == "step" else totals[:, 0].sum(1, keepdims=True)
            start[: len(counted)] = np.nan_to_num(np.log(outcomes / (counted - outcomes)), posinf=0, neginf=0)
    extent = np.abs(design).max(0)
    fit = Fit(model, time, names, centres, start[None], certain, np.zeros_like(certain))
    return fit, np.where(extent > 0, extent, 1.0)
